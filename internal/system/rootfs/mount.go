package rootfs

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/iscsiboot/iscsiboot/internal/linux/kmod"
	"github.com/iscsiboot/iscsiboot/internal/linux/sysfs"
)

// genericOptions are the options that mount(8) turns into flags, each with the
// option that undoes it. Linux refuses most of them as text.
var genericOptions = [...]struct {
	set, clear string
	flag       uintptr
}{
	{"ro", "rw", unix.MS_RDONLY},
	{"nosuid", "suid", unix.MS_NOSUID},
	{"nodev", "dev", unix.MS_NODEV},
	{"noexec", "exec", unix.MS_NOEXEC},
	{"sync", "async", unix.MS_SYNCHRONOUS},
	{"dirsync", "nodirsync", unix.MS_DIRSYNC},
	{"noatime", "atime", unix.MS_NOATIME},
	{"nodiratime", "diratime", unix.MS_NODIRATIME},
	{"relatime", "norelatime", unix.MS_RELATIME},
	{"strictatime", "nostrictatime", unix.MS_STRICTATIME},
	{"lazytime", "nolazytime", unix.MS_LAZYTIME},
	{"iversion", "noiversion", unix.MS_I_VERSION},
	{"silent", "loud", unix.MS_SILENT},
}

// parseFlags splits rootflags= into mount flags and the file system's own options.
func parseFlags(text string, readWrite bool) (flags uintptr, options []string) {
	if !readWrite {
		flags = unix.MS_RDONLY
	}
next:
	for option := range strings.SplitSeq(text, ",") {
		for _, g := range genericOptions {
			switch option {
			case g.set:
				flags |= g.flag
				continue next
			case g.clear:
				flags &^= g.flag
				continue next
			}
		}
		// These come along when options are copied from fstab, and mean nothing to the kernel.
		if !slices.Contains([]string{"", "defaults", "auto", "noauto", "nofail", "_netdev"}, option) && !strings.HasPrefix(option, "x-") {
			options = append(options, option)
		}
	}
	return flags, options
}

// types returns the file system types to try for v.
func (c Config) types(v volume) []string {
	switch {
	case c.FSType != "" && c.FSType != "auto":
		return strings.FieldsFunc(c.FSType, func(r rune) bool { return r == ',' })
	case v.Kind == "ext2" || v.Kind == "ext3":
		return []string{v.Kind, "ext4"}
	case v.Kind != "":
		return []string{v.Kind}
	}
	return nil
}

// LoadDriver makes sure that the kernel knows a type of file system.
func LoadDriver(ctx context.Context, fsType string) error {
	if strings.Contains(sysfs.Read("/proc/filesystems"), "\t"+fsType+"\n") {
		return nil
	}
	return kmod.Load(ctx, "fs-"+fsType)
}

// mount mounts v as configured, and says whether it is writable.
func (c Config) mount(ctx context.Context, v volume, seen []volume, dir string) (mode string, err error) {
	flags, options := parseFlags(c.Flags, c.ReadWrite)
	err = c.mountAs(ctx, v, seen, dir, flags, options)
	if flags&unix.MS_RDONLY == 0 && (errors.Is(err, unix.EACCES) || errors.Is(err, unix.EROFS)) {
		// The kernel does the same when it mounts a root itself.
		c.Log.Infof("root: %s is write-protected, so rw is not followed", v.device)
		flags |= unix.MS_RDONLY
		err = c.mountAs(ctx, v, seen, dir, flags, options)
	}
	if flags&unix.MS_RDONLY != 0 {
		return "read-only", err
	}
	return "read-write", err
}

// withoutReplay returns the options that keep a read-only mount from replaying the journal.
func (v volume) withoutReplay() []string {
	switch v.Kind {
	case "ext3", "ext4", "xfs", "f2fs":
		return []string{"norecovery"}
	case "btrfs":
		return []string{"rescue=nologreplay"}
	}
	return nil
}

// try returns nil if v holds an init. It leaves nothing mounted.
func (c Config) try(ctx context.Context, v volume, seen []volume, dir string) error {
	// Even a read-only mount replays the journal, and v may not be ours to change.
	careful := v.withoutReplay()
	// Options such as subvol= decide where init is, but may be meant for another type.
	_, options := parseFlags(c.Flags, false)
	err := c.mountAs(ctx, v, seen, dir, unix.MS_RDONLY, slices.Concat(options, careful))
	if err != nil && len(options) > 0 {
		err = c.mountAs(ctx, v, seen, dir, unix.MS_RDONLY, careful)
	}
	if err != nil {
		return err
	}
	if _, err = FindInit(dir, c.Init); err != nil {
		err = fmt.Errorf("%s: %w", v.device, err)
	}
	_ = unix.Unmount(dir, unix.MNT_DETACH)
	return err
}

func (c Config) mountAs(ctx context.Context, v volume, seen []volume, dir string, flags uintptr, options []string) error {
	if err := v.unusable(); err != nil {
		return err
	} else if v.err != nil {
		return fmt.Errorf("cannot read %s: %w; check the target's backing store", v.device, v.err)
	}
	// Without udev, nobody has told btrfs of its other devices.
	for _, member := range onePath(filter(seen, v.sibling)) {
		options = append(slices.Clip(options), "device="+member.device)
	}
	var failure error
	data := strings.Join(options, ",")
	for _, fsType := range c.types(v) {
		err := LoadDriver(ctx, fsType)
		if err == nil {
			if err = unix.Mount(v.device, dir, fsType, flags, data); err == nil {
				return nil
			}
			err = fmt.Errorf("%w; check rootfstype=, rootflags= and the kernel log", err)
		}
		// The failure of the type that the volume has says the most.
		if failure == nil || fsType == v.Kind {
			failure = fmt.Errorf("cannot mount %v as %s with options %q: %w", v, fsType, data, err)
		}
	}
	if failure == nil {
		return fmt.Errorf("%s holds no file system that is known here; check root= and the LUN, or give rootfstype=%s", v.device, others(v, seen))
	}
	return failure
}
