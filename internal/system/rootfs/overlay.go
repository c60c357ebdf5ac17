package rootfs

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/iscsiboot/iscsiboot/internal/linux/sysfs"
)

// The two layers of an overlay stay in sight here.
const lowerDir, memoryDir = "/run/rootfs/disk", "/run/rootfs/memory"

// SharingWarning is for a disk that is offered to any host, and is to be mounted without an overlay.
const SharingWarning = "warning: %s is offered to any host, and two hosts that write to it destroy it; to share it, boot with %s"

// Overlay is a layer in memory over a root that many hosts share.
type Overlay struct {
	// Size is for tmpfs, and may be empty.
	Size string
	Host Identity
}

// Protect has the kernel refuse every write to a disk and its partitions.
func Protect(disk string) error {
	f, err := os.Open(disk) // which waits for the partitions
	if err != nil {
		return err
	}
	err = errors.Join(unix.IoctlSetPointerInt(int(f.Fd()), unix.BLKROSET, 1), f.Close())
	for _, partition := range sysfs.Glob(sysPath(disk) + "/*/partition") { // before Linux 5.12 they have their own flags
		err = errors.Join(err, Protect(devicePath(filepath.Base(filepath.Dir(partition)))))
	}
	if err != nil {
		return fmt.Errorf("cannot make %s read-only: %w", disk, err)
	}
	return nil
}

// warnOfSharing does so under ro too, which replays the journal, and lasts only until init reads fstab.
func (c Config) warnOfSharing(v volume) {
	if v.Kind != "squashfs" && v.Kind != "erofs" && slices.Contains(c.Disks, v.disk) && sysfs.Number(sysPath(v.disk), "ro") == 0 {
		c.Log.Infof(SharingWarning, v.device, "iscsiboot.overlay=tmpfs")
	}
}

func (c Config) mountUnderOverlay(ctx context.Context, v volume, seen []volume, dir string) (mode string, err error) {
	release := func() {
		_, _ = unix.Unmount(memoryDir, unix.MNT_DETACH), unix.Unmount(lowerDir, unix.MNT_DETACH)
	}
	release() // those of an earlier try
	defer func() {
		if err != nil {
			release()
		}
	}()
	if err := LoadDriver(ctx, "overlay"); err != nil {
		return "", fmt.Errorf("iscsiboot.overlay needs the module overlay: %w", err)
	}
	shared := filter(seen, func(other volume) bool { return other.disk == v.disk || v.sibling(other) })
	for _, member := range shared {
		err = errors.Join(err, Protect(member.disk))
	}
	if err = errors.Join(err, os.MkdirAll(lowerDir, 0o755), os.MkdirAll(memoryDir, 0o700)); err != nil {
		return "", err
	}
	flags, options := parseFlags(c.Flags, false)
	if err := c.mountAs(ctx, v, seen, lowerDir, flags|unix.MS_RDONLY, append(options, v.withoutReplay()...)); err != nil {
		return "", err
	}
	if err := c.Overlay.mount(dir, flags&^unix.MS_RDONLY); err != nil {
		return "", fmt.Errorf("cannot put an overlay on %v: %w; check the size in iscsiboot.overlay=, and the kernel log", v, err)
	}
	if err := c.Overlay.Host.personalise(dir, shared); err != nil {
		_ = unix.Unmount(dir, 0)
		return "", fmt.Errorf("cannot prepare the overlay: %w", err)
	}
	return "read-only under an overlay in memory", nil
}

func (o *Overlay) mount(dir string, flags uintptr) error {
	const upper, work = memoryDir + "/upper", memoryDir + "/work"
	if err := unix.Mount("overlay", memoryDir, "tmpfs", 0, "mode=0700,size="+cmp.Or(o.Size, "50%")); err != nil {
		return err
	} else if err := errors.Join(os.Mkdir(upper, 0o755), os.Mkdir(work, 0o700)); err != nil {
		return err
	}
	// Without redirect_dir, a directory of the disk's could not be renamed.
	return unix.Mount("overlay", dir, "overlay", flags, "lowerdir="+lowerDir+",upperdir="+upper+",workdir="+work+",redirect_dir=on")
}
