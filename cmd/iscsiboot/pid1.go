package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/iscsiboot/iscsiboot/initramfs"
	"github.com/iscsiboot/iscsiboot/internal/settings"
	"github.com/iscsiboot/iscsiboot/internal/spawn"
)

// newRoot is where the worker mounts the root.
const newRoot = "/sysroot"

// runInit is PID 1. The kernel panics when that ends, so it never returns, and
// leaves all that reads the network or a disk to a worker process.
func runInit() {
	shieldFromSignals()
	// Its context has no end, and bootOnce returns only on failure.
	_ = keepTrying(context.Background(), bootOnce, func(typed []string) string {
		s, _ := settings.Load(settings.Sources{Boot: true, Flags: typed}) // the worker reports errors
		return s.OnFail
	})
}

// shieldFromSignals removes the handlers with which Go would end the process.
// The kernel delivers PID 1 no signal that it has no handler for. Ignoring them
// instead would be inherited by the root's init, and package signal takes two
// threads and a round trip between them for each.
func shieldFromSignals() {
	var byDefault [4]uint64 // a struct sigaction of zeros, on every architecture
	const maskSize = 8
	for _, signal := range [...]unix.Signal{unix.SIGHUP, unix.SIGINT, unix.SIGQUIT, unix.SIGABRT, unix.SIGTERM} {
		_, _, _ = unix.RawSyscall6(unix.SYS_RT_SIGACTION, uintptr(signal), uintptr(unsafe.Pointer(&byDefault)), 0, maskSize, 0, 0)
	}
}

// bootOnce runs a worker and switches to the root that it mounts. It returns
// only on failure.
func bootOnce(typed []string) error {
	if err := initramfs.Prepare(); err != nil {
		return err
	}
	// The kernel hands init the words that it does not know, secrets included.
	args := slices.DeleteFunc(slices.Clone(os.Args[1:]), settings.IsSecret)
	env := slices.DeleteFunc(os.Environ(), settings.IsSecret)

	pid, channel, err := startWorker(env)
	if err != nil {
		return fmt.Errorf("start the worker process: %w", err)
	}
	// The worker takes the channel's closing to mean that init runs, so it must die first.
	defer channel.Close()
	// Anyone may read a process's arguments, so typed words go this way.
	_ = writeJSON(channel, typed)
	var report workerReport
	if readJSON(channel, &report) != nil {
		return awaitEnd(pid)
	}
	err = errors.New(report.Error)
	if report.Init != "" {
		bootLog(levelInfo, "root: starting "+report.Init)
		err = fmt.Errorf("root: %w", initramfs.SwitchRoot(newRoot, append([]string{report.Init}, args...), env))
	}
	_ = unix.Kill(pid, unix.SIGKILL)
	_ = awaitEnd(pid)
	return err
}

func startWorker(env []string) (pid int, channel *os.File, err error) {
	ends, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return 0, nil, err
	}
	defer unix.Close(ends[1])
	pid, err = spawn.Agent("/proc/self/exe", []string{workerName}, &syscall.ProcAttr{
		Env:   env,
		Files: []uintptr{0, 1, 2, workerChannel: uintptr(ends[1])},
		Sys:   &syscall.SysProcAttr{Setsid: true},
	})
	if err != nil {
		_ = unix.Close(ends[0])
		return 0, nil, err
	}
	return pid, os.NewFile(uintptr(ends[0]), "worker"), nil
}

// awaitEnd says how the worker ended.
func awaitEnd(worker int) error {
	status, err := spawn.Wait(worker)
	if err != nil {
		return fmt.Errorf("the worker process ended: %w", err)
	} else if status.Signaled() {
		return fmt.Errorf("the worker process was ended by %s; if the kernel log says that memory ran out, add some", unix.SignalName(status.Signal()))
	}
	return fmt.Errorf("the worker process crashed with status %d; please report the lines above as a bug", status.ExitStatus())
}
