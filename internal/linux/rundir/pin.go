package rundir

import (
	"context"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/iscsiboot/iscsiboot/internal/linux/inotify"
	"github.com/iscsiboot/iscsiboot/internal/linux/sysfs"
)

// Pin keeps the records, and any other files, out of swap until ctx ends. tmpfs
// would send them to the disk whose return they are needed for. A ramfs would
// not, but systemd would unmount it while the root is still in use.
func Pin(ctx context.Context, others ...string) error {
	watcher, err := inotify.New()
	if err != nil {
		return err
	}
	defer watcher.Close()
	if _, err := watcher.Add(Path, unix.IN_MOVED_TO|unix.IN_DELETE); err != nil {
		return err
	}
	pinned := map[inode][]byte{}
	defer repin(pinned, nil)
	for ; ctx.Err() == nil; watcher.Wait(ctx, 0) {
		repin(pinned, slices.Concat(others, sysfs.Glob(Path+"/*.json"), sysfs.Glob(Path+"/*.keeper"), sysfs.Glob(Path+"/*.accept")))
	}
	return nil
}

type inode struct{ device, number uint64 }

// repin leaves just these files mapped and locked.
func repin(pinned map[inode][]byte, files []string) {
	wanted := map[inode]bool{}
	for _, file := range files {
		fd, err := unix.Open(file, unix.O_RDONLY|unix.O_CLOEXEC, 0)
		if err != nil {
			continue // it has been replaced, and that is the next event
		}
		var stat unix.Stat_t
		if unix.Fstat(fd, &stat) == nil {
			id := inode{stat.Dev, stat.Ino}
			if wanted[id] = true; pinned[id] == nil {
				pinned[id] = pin(fd, int(stat.Size))
			}
		}
		_ = unix.Close(fd)
	}
	for id, pages := range pinned {
		if !wanted[id] {
			_ = unix.Munmap(pages)
			delete(pinned, id)
		}
	}
}

func pin(fd, size int) []byte {
	const largest = 256 << 10
	size = min(size, largest)
	// If the file is in swap already, wait for it here, and not with the address space locked.
	_, _ = unix.Read(fd, make([]byte, size))
	pages, err := unix.Mmap(fd, 0, size, unix.PROT_READ, unix.MAP_SHARED)
	if err == nil {
		_ = unix.Mlock(pages) // without the right to, nothing else of the process is locked either
	}
	return pages
}
