// Package daemon is the process that stays behind as the supervisor: how it is
// started, how it leaves the command behind, and the standby that replaces it.
package daemon

import (
	"context"
	"os/signal"
	"syscall"

	"github.com/iscsiboot/iscsiboot/boot"
	"github.com/iscsiboot/iscsiboot/internal/linux/resident"
	"github.com/iscsiboot/iscsiboot/internal/session/supervisor"
	"github.com/iscsiboot/iscsiboot/internal/system/console"
)

// untilTerminated tells the supervisor why a context of signals has ended.
func untilTerminated(signals context.Context) context.Context {
	ctx, cancel := context.WithCancelCause(context.WithoutCancel(signals))
	context.AfterFunc(signals, func() { cancel(supervisor.ErrTerminated) })
	return ctx
}

// ServeRoot returns a context that no signal ends: the root file system
// needs its disk until the power goes.
func ServeRoot(ctx context.Context) context.Context {
	signal.Ignore(syscall.SIGTERM, syscall.SIGINT, syscall.SIGHUP)
	resident.OutliveInit()
	return context.WithoutCancel(ctx)
}

// Harden reports what [boot.Harden] could not do.
func Harden() {
	if err := boot.Harden(); err != nil {
		console.Error("warning: reconnecting may stall when memory is short: " + err.Error())
	}
}

// supervisorLog goes to the kernel, the one log that needs no disk. Its lines
// are rare and explain why the host stands still, so they pass "quiet".
func supervisorLog(verbose bool, line string) {
	if !verbose {
		console.Error(line)
	}
}

// Supervise returns when the disk needs it no more.
func Supervise(ctx context.Context, disk *boot.Disk) {
	if err := disk.Supervise(ctx, supervisorLog); err != nil {
		console.Error("warning: nothing will reconnect the disk: " + err.Error())
	}
}
