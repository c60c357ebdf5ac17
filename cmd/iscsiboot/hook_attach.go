package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/iscsiboot/iscsiboot/boot"
	"github.com/iscsiboot/iscsiboot/internal/progress"
	"github.com/iscsiboot/iscsiboot/internal/rootfs"
	"github.com/iscsiboot/iscsiboot/internal/rundir"
	"github.com/iscsiboot/iscsiboot/internal/spawn"
	"github.com/iscsiboot/iscsiboot/internal/uevent"
)

// cardPatience is how long a first network card may take to appear before the
// pipeline starts without it, and says what it lacks.
const cardPatience = 10 * time.Second

// attachUntilDone follows iscsiboot.onfail as PID 1 does. It returns the root's
// device, or "" if root= names it.
func attachUntilDone(ctx context.Context) (root string, err error) {
	// A systemd unit has no input, and its output would reach the journal twice.
	if console, err := unix.Open("/dev/console", unix.O_RDWR|unix.O_NOCTTY|unix.O_CLOEXEC, 0); err == nil {
		_, _ = unix.Dup3(console, 0, 0), unix.Dup3(console, 2, 0)
	}
	awaitCards(ctx)
	var h hook
	err = keepTrying(ctx, func(typed []string) (err error) {
		h, _ = loadHook(typed) // the child reports errors
		root, err = h.attachOnce(ctx, typed)
		return err
	}, func([]string) string { return h.OnFail })
	return root, err
}

// attachOnce leaves the session to a child, so that it has its supervisor while
// this process reads the disk.
func (h hook) attachOnce(ctx context.Context, typed []string) (root string, err error) {
	const output = rundir.Path + "/disks"
	if err := put(output, ""); err != nil {
		return "", err
	}
	fd, err := unix.Open(output, unix.O_WRONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return "", err
	}
	if err := errors.Join(unix.Dup3(fd, 1, 0), unix.Close(fd)); err != nil {
		return "", err
	}
	switch code, err := attachInChild(ctx, append([]string{"hook", "attach"}, typed...)); {
	case err != nil:
		return "", err
	case code != 0:
		return "", errLogged
	case !h.rootIsLUN():
		return "", nil
	}
	lun, err := os.ReadFile(output)
	if err == nil {
		root, err = rootfs.Find(ctx, rootfs.Config{
			FSType: h.RootFSType, Flags: h.RootFlags, Init: h.Init, LUN: strings.TrimSpace(string(lun)), Log: hookLog,
		}, rundir.Path+"/trial")
	}
	if err != nil {
		return "", fmt.Errorf("root: %w", err)
	}
	return root, nil
}

var hookLog = progress.Log(func(verbose bool, line string) {
	if !verbose { // the pipeline itself follows iscsiboot.verbose
		bootLog(levelInfo, line)
	}
})

// attachForHook is the child. The operator's words follow the step.
func attachForHook(ctx context.Context, operands []string) (result, error) {
	h, _ := loadHook(operands[1:]) // Attach meets the same error
	// Without dm-multipath, the first session has to fail over by itself.
	h.config.Direct, h.config.Log = h.rootIsLUN() || spawn.Find("multipath") == "", hookLog
	disk, err := boot.Attach(ctx, h.config)
	if err != nil {
		bootLog(levelError, "boot failed: "+err.Error())
		_ = os.Stderr.Close() // the console has had it once
		return nil, err
	}
	return attachResult{Device: disk.Device, disk: disk, boot: true}, nil
}

// awaitCards returns once there is a network card and udev has named those that
// there are. Before Linux 6.2 it cannot rename one that is up.
func awaitCards(ctx context.Context) {
	events, err := uevent.Listen()
	if settleUdev(ctx); err != nil {
		return
	}
	defer events.Close()
	patience, cancel := context.WithTimeout(ctx, cardPatience)
	defer cancel()
	for late := false; ; late = true {
		if cards, _ := filepath.Glob("/sys/class/net/*/device"); cards != nil {
			if late {
				settleUdev(ctx)
			}
			return
		}
		if !late {
			bootLog(levelInfo, "network: waiting for a network card")
		}
		if _, err := events.Next(patience); err != nil {
			return
		}
	}
}

// settleUdev waits for udev's queue, though not long for a device that hangs.
func settleUdev(ctx context.Context) {
	if udevadm := spawn.Find("udevadm"); udevadm != "" {
		_ = spawn.Run(ctx, udevadm, "settle", "--timeout=30")
	}
}
