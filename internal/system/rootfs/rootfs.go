// Package rootfs finds the root file system that the kernel command line
// describes, mounts it and finds its init, all without udev or blkid.
package rootfs

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/iscsiboot/iscsiboot/internal/linux/blkid"
	"github.com/iscsiboot/iscsiboot/internal/linux/kmod"
	"github.com/iscsiboot/iscsiboot/internal/linux/uevent"
	"github.com/iscsiboot/iscsiboot/internal/progress"
)

// Config describes the root.
type Config struct {
	// Root is the value of root=. Empty means the LUN, or its one root partition.
	Root string
	// FSType, Flags and Init are the values of rootfstype=, rootflags= and init=.
	FSType, Flags, Init string
	ReadWrite           bool
	// Overlay, if not nil, takes every write.
	Overlay *Overlay
	// Shared says that other hosts may have the disk too.
	Shared bool

	LUN   string   // the disk that the root path names, or empty
	Disks []string // the session's disks, which are preferred to local ones
	// Deadline ends the wait for Root to appear. Zero is never.
	Deadline time.Time
	Log      progress.Log
}

// Mount mounts the root on dir and returns the path of init within it. After
// an error nothing is mounted there.
func Mount(ctx context.Context, c Config, dir string) (init string, err error) {
	start := time.Now()
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return "", err
	}
	_ = unix.Unmount(dir, 0) // an attempt that was killed may have got this far
	if c.LUN != "" && !slices.Contains(c.Disks, c.LUN) {
		c.Disks = append([]string{c.LUN}, c.Disks...)
	}

	defer kmod.AnswerKernel()()
	if c.Overlay != nil && c.LUN != "" { // before any trial
		if err := Protect(c.LUN); err != nil {
			return "", err
		}
	}

	var root volume
	var seen []volume
	if c.Root != "" {
		root, seen, err = c.await(ctx)
	} else {
		seen = scan(c.Disks)
		root, err = c.choose(seen, func(v volume) error { return c.try(ctx, v, seen, dir) })
	}
	if err != nil {
		return "", err
	}
	mount := c.mount
	if c.Overlay != nil {
		mount = c.mountUnderOverlay
	} else if c.Shared {
		c.warnOfSharing(root)
	}
	mode, err := mount(ctx, root, seen, dir)
	if err != nil {
		return "", err
	}
	if init, err = FindInit(dir, c.Init); err != nil {
		_ = unix.Unmount(dir, 0)
		return "", fmt.Errorf("%v: %w; check root= and init=%s", root, err, others(root, seen))
	}
	c.Log.Infof("root: mounted %v %s in %s", root, mode, progress.Duration(time.Since(start)))
	return init, nil
}

// others describes where else the root may be, to end a message.
func others(root volume, seen []volume) string {
	rest := filter(seen, func(v volume) bool { return v.device != root.device })
	if len(rest) == 0 {
		return ""
	}
	text := "; there is also " + describe(rest)
	if i := slices.IndexFunc(rest, volume.container); i >= 0 {
		text += "; " + rest[i].unusable().Error()
	}
	return text
}

func (v volume) container() bool { return v.Kind != blkid.TypeSwap && v.unusable() != nil }

// await returns the volume that c.Root names, and those seen beside it.
func (c Config) await(ctx context.Context) (volume, []volume, error) {
	s, err := parseSpec(c.Root)
	if err != nil {
		return volume{}, nil, err
	}
	events, err := uevent.Listen()
	if err != nil {
		return volume{}, nil, err
	}
	defer events.Close()
	if !c.Deadline.IsZero() {
		var cancel context.CancelFunc
		ctx, cancel = context.WithDeadline(ctx, c.Deadline)
		defer cancel()
	}
	for said := ""; ; {
		seen := scan(c.Disks)
		root, err := s.pick(seen, c.LUN)
		if root == nil && err == nil {
			seen = append(seen, scan(otherDisks(c.Disks))...)
			root, err = s.pick(seen, c.LUN)
		}
		if err != nil {
			return volume{}, nil, err
		} else if root != nil {
			return *root, seen, nil
		}
		present := describe(seen)
		if i := slices.IndexFunc(seen, volume.container); i >= 0 {
			present += "; " + seen[i].unusable().Error()
		}
		if present != said {
			c.Log.Infof("root: waiting for root=%s; so far there is %s", c.Root, present)
			said = present
		}
		for e := (uevent.Event{}); !e.Concerns("block"); {
			if e, err = events.Next(ctx); errors.Is(err, context.DeadlineExceeded) {
				return volume{}, nil, fmt.Errorf("root=%s did not appear within iscsiboot.timeout; correct it to name one of these: %s", c.Root, present)
			} else if err != nil {
				return volume{}, nil, err
			}
		}
	}
}

// choose finds the root on the LUN when root= names none. holdsInit is asked
// only where the partition table leaves a choice.
func (c Config) choose(seen []volume, holdsInit func(volume) error) (volume, error) {
	volumes := filter(seen, func(v volume) bool { return v.disk == c.LUN })
	if len(volumes) == 0 {
		return volume{}, fmt.Errorf("the root path names no readable disk; give its LUN, or a root= for one of these: %s", describe(seen))
	} else if volumes[0].number == 0 {
		return volumes[0], nil
	}
	possible := filter(volumes, func(v volume) bool {
		return v.part.Role != blkid.RoleNever && v.Kind != blkid.TypeSwap && v.Kind != "vfat"
	})
	candidates := filter(possible, func(v volume) bool { return v.part.Role == blkid.RoleRoot })
	if len(candidates) == 0 {
		candidates = filter(possible, func(v volume) bool { return v.Kind != "" })
	}
	if len(candidates) == 0 && c.FSType != "" {
		candidates = possible
	}
	if candidates = distinct(candidates); len(candidates) == 1 {
		return candidates[0], nil
	}
	var reasons, words []string
	bootable := filter(candidates, func(v volume) bool {
		err := holdsInit(v)
		if err != nil {
			reasons = append(reasons, "; "+err.Error())
		}
		return err == nil
	})
	switch len(bootable) {
	case 0:
		return volume{}, fmt.Errorf("found no root file system on %s, which has %s%s; check the LUN, or name the root with root=",
			c.LUN, describe(volumes), strings.Join(reasons[:min(len(reasons), maxListed)], ""))
	case 1:
		return bootable[0], nil
	}
	for _, v := range bootable[:min(len(bootable), maxListed)] {
		words = append(words, v.word())
	}
	return volume{}, fmt.Errorf("%s has several root file systems: %s; write %s", c.LUN, describe(bootable), strings.Join(words, " or "))
}
