package rootfs

import (
	"context"
	"errors"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/iscsiboot/iscsiboot/internal/backoff"
	"github.com/iscsiboot/iscsiboot/internal/linux/sysfs"
)

// ErrLocal is why the context of [UntilLocal] ends.
var ErrLocal = errors.New("the root is on a local disk")

// IsBlockDevice reports whether a root= names one, as opposed to a share or a pool.
func IsBlockDevice(root string) bool {
	_, err := parseSpec(root)
	return (err == nil || strings.HasPrefix(root, "/dev/")) && root != "/dev/nfs"
}

// IsLocal reports whether the device that a root= names is there, and owes nothing to iSCSI.
func IsLocal(root string) bool {
	if !IsBlockDevice(root) {
		return false
	} else if device, err := filepath.EvalSymlinks(root); err == nil && filepath.IsAbs(root) {
		return !onISCSI(sysPath(device))
	}
	s, err := parseSpec(root)
	disks := slices.DeleteFunc(otherDisks(nil), func(disk string) bool { return onISCSI(sysPath(disk)) })
	return err == nil && slices.ContainsFunc(scan(disks), s.names)
}

// onISCSI also holds for a device that has gone.
func onISCSI(sys string) bool {
	dir, err := filepath.EvalSymlinks(sys)
	below := append(sysfs.Glob(dir+"/slaves/*"), sysfs.Glob(filepath.Dir(dir)+"/slaves/*")...) // its own, or its whole disk's
	return err != nil || strings.Contains(dir, "/session") || slices.ContainsFunc(below, onISCSI)
}

// UntilLocal returns a context that ends with [ErrLocal], patience after root has turned up on a local disk.
func UntilLocal(parent context.Context, root string, patience time.Duration) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancelCause(parent)
	go func() {
		if !IsBlockDevice(root) {
			return
		}
		// udev makes its links some time after the kernel's event, so this has to poll.
		for pause := (backoff.Backoff{First: 100 * time.Millisecond, Max: 2 * time.Second}); !IsLocal(root); {
			if pause.Wait(ctx, nil) != nil {
				return
			}
		}
		select {
		case <-time.After(patience):
			cancel(ErrLocal)
		case <-ctx.Done():
		}
	}()
	return ctx, func() { cancel(nil) }
}
