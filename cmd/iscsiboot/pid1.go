package main

import (
	"errors"
	"fmt"
	"os"
	"os/signal"
	"slices"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/iscsiboot/iscsiboot/initramfs"
	"github.com/iscsiboot/iscsiboot/internal/backoff"
	"github.com/iscsiboot/iscsiboot/internal/progress"
	"github.com/iscsiboot/iscsiboot/internal/settings"
)

// newRoot is where the worker mounts the root.
const newRoot = "/sysroot"

// runInit is PID 1. The kernel panics when that ends, so it never returns, and
// leaves all that reads the network or a disk to a worker process.
func runInit() {
	// Go ends a process on signals that it does not ask for. Ignoring them
	// instead would be inherited by the root's init.
	signal.Notify(make(chan os.Signal, 1))
	childEnded := make(chan os.Signal, 1)
	signal.Notify(childEnded, unix.SIGCHLD)

	retries := backoff.Backoff{First: time.Second, Max: 30 * time.Second}
	var typed []string // the operator's words, which may be secret
	for {
		bootLog(levelError, "boot failed: "+withoutPanic(func() error { return bootOnce(childEnded, typed) }).Error())
		var answered bool
		if err := withoutPanic(func() (err error) {
			answered, err = followOnFail(&typed)
			return err
		}); err != nil {
			bootLog(levelError, err.Error())
		} else if answered {
			continue
		}
		delay := retries.Next()
		bootLog(levelInfo, "trying again in "+progress.Duration(delay)+" (iscsiboot.onfail=retry)")
		for timer := time.After(delay); timer != nil; {
			select {
			case <-childEnded:
				_ = reap(0) // only orphans are left
			case <-timer:
				timer = nil
			}
		}
	}
}

func withoutPanic(f func() error) (err error) {
	defer func() {
		if r := recover(); r != nil {
			err = fmt.Errorf("internal error: %v", r)
		}
	}()
	return f()
}

// followOnFail returns if the boot is to be tried again, and says whether an
// operator asked for that.
func followOnFail(typed *[]string) (answered bool, err error) {
	s, _ := settings.Load(settings.Sources{Boot: true, Flags: *typed}) // the worker reports errors
	switch s.OnFail {
	case "prompt":
		*typed, err = prompt(*typed)
		return true, err
	case "reboot", "poweroff":
		bootLog(levelError, "giving up (iscsiboot.onfail="+s.OnFail+")")
		return false, shutDown(s.OnFail)
	}
	return false, nil
}

// shutDown does a reboot or poweroff, and returns only if it cannot.
func shutDown(action string) error {
	command := unix.LINUX_REBOOT_CMD_RESTART
	if action == "poweroff" {
		command = unix.LINUX_REBOOT_CMD_POWER_OFF
	}
	_ = unix.IoctlSetInt(2, unix.TCSBRK, 1) // tcdrain: let a slow serial line show why
	return fmt.Errorf("cannot %s: %w", action, unix.Reboot(command))
}

// bootOnce runs a worker and switches to the root that it mounts. It returns
// only on failure.
func bootOnce(childEnded <-chan os.Signal, typed []string) error {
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
	reports := make(chan workerReport, 1)
	go func() {
		// Anyone may read a process's arguments, so typed words go this way.
		_ = writeJSON(channel, typed)
		var r workerReport
		_ = readJSON(channel, &r) // a worker that dies leaves it empty
		reports <- r
	}()

	var report *workerReport
	var failure, death error
	for report == nil || death == nil {
		select {
		case r := <-reports:
			report = &r
			if r.Init != "" {
				bootLog(levelInfo, "root: starting "+r.Init)
				failure = fmt.Errorf("root: %w", initramfs.SwitchRoot(newRoot, append([]string{r.Init}, args...), env))
			} else if r.Error != "" {
				failure = errors.New(r.Error)
			}
			if failure != nil && death == nil {
				_ = unix.Kill(pid, unix.SIGKILL)
			}
		case <-childEnded:
			if err := reap(pid); err != nil {
				death = err
			}
		}
	}
	if failure != nil {
		return failure
	}
	return death
}

func startWorker(env []string) (pid int, channel *os.File, err error) {
	ends, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return 0, nil, err
	}
	defer unix.Close(ends[1])
	pid, err = syscall.ForkExec("/proc/self/exe", []string{workerName}, &syscall.ProcAttr{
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

// reap collects every child that has ended, orphans included. If the worker is
// among them, it says how that ended.
func reap(worker int) (death error) {
	for {
		var status unix.WaitStatus
		switch pid, err := unix.Wait4(-1, &status, unix.WNOHANG, nil); {
		case errors.Is(err, unix.EINTR):
		case pid <= 0:
			return death
		case pid == worker && status.Signaled():
			death = fmt.Errorf("the worker process was ended by %s; if the kernel log says that memory ran out, add some", unix.SignalName(status.Signal()))
		case pid == worker:
			death = fmt.Errorf("the worker process crashed with status %d; please report the lines above as a bug", status.ExitStatus())
		}
	}
}
