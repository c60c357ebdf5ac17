package initramfs

import (
	"errors"
	"fmt"
	"os"
	"path"

	"golang.org/x/sys/unix"

	"github.com/iscsiboot/iscsiboot/internal/system/rootfs"
)

var errNotInit = errors.New("this is not PID 1 in an initramfs")

// SwitchRoot makes the file system mounted on dir the root, and replaces this
// process with the program argv[0] in it. It deletes nothing (see Free), so if
// it returns, the process is back in a whole initramfs and may try again.
//
// Other processes stay in the initramfs and keep its /proc, /sys, /dev and
// /run, which lets them work while the root's disk does not answer.
func SwitchRoot(dir string, argv, env []string) error {
	switch {
	case !IsInit():
		return errNotInit
	case !mounted(dir):
		return fmt.Errorf("nothing is mounted on %s", dir)
	case len(argv) == 0:
		return errors.New("no init was named")
	}
	if _, err := rootfs.FindInit(dir, argv[0]); err != nil {
		return err
	}
	old, err := os.Open("/")
	if err != nil {
		return err
	}
	defer old.Close()
	if err := os.Chdir(dir); err != nil {
		return err
	}
	failure := enter(dir, argv, env)
	// Whatever step failed, the working directory is the new root.
	if err := errors.Join(unix.Unmount(".", unix.MNT_DETACH), old.Chdir(), unix.Chroot(".")); err != nil {
		return fmt.Errorf("%w; then returning to the initramfs failed: %w", failure, err)
	}
	return failure
}

func enter(dir string, argv, env []string) error {
	for _, m := range kernelMounts {
		target, err := rootfs.Resolve(dir, m.dir)
		if err != nil {
			continue // a root without the directory has no use for it
		}
		if err := unix.Mount(m.dir, target, "", unix.MS_BIND|unix.MS_REC, ""); err != nil {
			return fmt.Errorf("mount %s in the root: %w; it must be a directory there", m.dir, err)
		}
	}
	if err := unix.Mount(".", "/", "", unix.MS_MOVE, ""); err != nil {
		return fmt.Errorf("move the root into place: %w", err)
	}
	if err := unix.Chroot("."); err != nil {
		return fmt.Errorf("enter the root: %w", err)
	}
	err := unix.Exec(argv[0], argv, env)
	hint := "check init=, and that rootflags= has no noexec"
	if errors.Is(err, unix.ENOENT) {
		hint = "the file exists, so its interpreter or dynamic loader is missing from the root"
	} else if errors.Is(err, unix.ENOEXEC) {
		hint = "it is damaged, or built for another processor"
	}
	return fmt.Errorf("cannot run %s: %w; %s", argv[0], err, hint)
}

// Free deletes the files of the initramfs to give back their memory. It is for
// a child of PID 1 that stayed behind, once SwitchRoot has succeeded, and
// refuses at any other time. It keeps /etc, where the name servers are.
func Free() error {
	var ours, inits unix.Stat_t
	if os.Getppid() != 1 || !inInitramfs() || unix.Stat("/", &ours) != nil || unix.Stat("/proc/1/root", &inits) != nil || ours.Dev == inits.Dev {
		return errors.New("this is not an initramfs that PID 1 has left")
	}
	return empty("/")
}

func empty(dir string) error {
	entries, err := os.ReadDir(dir)
	errs := []error{err}
	for _, e := range entries {
		name := path.Join(dir, e.Name())
		switch {
		case name == "/etc" || mounted(name):
		case e.IsDir():
			errs = append(errs, empty(name))
		default:
			errs = append(errs, os.Remove(name))
		}
	}
	return errors.Join(errs...)
}
