// Package initramfs has the steps that only the first process takes: mounting
// the kernel's file systems, switching to the real root, and freeing the image.
package initramfs

import (
	"errors"
	"fmt"
	"os"

	"golang.org/x/sys/unix"

	"github.com/iscsiboot/iscsiboot/internal/linux/resident"
)

// kernelMounts have the options that systemd would give them, for it keeps them.
var kernelMounts = [...]struct {
	dir, fsType, options string
	flags                uintptr
}{
	{"/proc", "proc", "", unix.MS_NOSUID | unix.MS_NODEV | unix.MS_NOEXEC},
	{"/sys", "sysfs", "", unix.MS_NOSUID | unix.MS_NODEV | unix.MS_NOEXEC},
	{"/dev", "devtmpfs", "mode=0755", unix.MS_NOSUID},
	{"/run", "tmpfs", "mode=0755,size=20%", unix.MS_NOSUID | unix.MS_NODEV},
}

// IsInit reports whether this process is PID 1 in an initramfs, as opposed to
// PID 1 in a container.
func IsInit() bool { return os.Getpid() == 1 && inInitramfs() }

func inInitramfs() bool {
	// A container's root may be in memory too, but its runtime has mounted /proc.
	return resident.InMemory("/") && (unix.Access(releaseFile, unix.F_OK) == nil || !mounted("/proc"))
}

// releaseFile tells programs that they are in an initramfs, by systemd's convention.
const releaseFile = "/etc/initrd-release"

// mark lets an image from another builder be recognised once /proc is mounted.
func mark() error {
	_ = os.Mkdir("/etc", 0o755) // if it matters, the next step fails
	f, err := os.OpenFile(releaseFile, os.O_CREATE, 0o644)
	if err != nil {
		return err
	}
	return f.Close()
}

// mounted reports whether dir lies on another file system than the root.
func mounted(dir string) bool {
	var root, other unix.Stat_t
	return unix.Lstat("/", &root) == nil && unix.Lstat(dir, &other) == nil && other.Dev != root.Dev
}

// Prepare mounts those of /proc, /sys, /dev and /run that are not yet mounted.
func Prepare() error {
	if !IsInit() {
		return errNotInit
	}
	errs := []error{mark()}
	for _, m := range kernelMounts {
		if mounted(m.dir) {
			continue
		}
		_ = os.Mkdir(m.dir, 0o755) // if it matters, mounting fails
		if err := unix.Mount(m.fsType, m.dir, m.fsType, m.flags, m.options); err != nil {
			errs = append(errs, fmt.Errorf("mount %s on %s: %w; the kernel must have it built in", m.fsType, m.dir, err))
		}
	}
	return errors.Join(errs...)
}
