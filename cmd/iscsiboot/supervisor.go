package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"strings"
	"sync"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/iscsiboot/iscsiboot/boot"
	"github.com/iscsiboot/iscsiboot/internal/spawn"
	"github.com/iscsiboot/iscsiboot/internal/supervisor"
)

// attach does its work in a child, which stays behind as the supervisor with
// all that it has learnt. The child gets the arguments, which may hold secrets,
// through a socket, and sends the exit code back through it.
const (
	supervisorWord    = "(supervisor)"
	supervisorChannel = 3
)

func isSupervisor() bool { return len(os.Args) == 2 && os.Args[1] == supervisorWord }

// attachInChild returns the exit code of the command.
func attachInChild(ctx context.Context, args []string) (int, error) {
	ends, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return 0, err
	}
	channel := os.NewFile(uintptr(ends[0]), "supervisor")
	defer channel.Close()
	err = spawnSupervisor(ends[1])
	if _ = unix.Close(ends[1]); err != nil {
		return 0, fmt.Errorf("starting the supervisor: %w", err)
	}
	if err := writeJSON(channel, []byte(strings.Join(args, "\x00"))); err != nil { // as bytes, for a secret need not be UTF-8
		return 0, err
	}
	// The child takes the end of our input for an interrupt, and cleans up.
	defer context.AfterFunc(ctx, func() { _ = unix.Shutdown(ends[0], unix.SHUT_WR) })()
	var code [1]byte
	if _, err := io.ReadFull(channel, code[:]); err != nil {
		return 0, errors.New("the supervisor process died before it was done; see the kernel log")
	}
	return int(code[0]), nil
}

func spawnSupervisor(channel int) error {
	// systemd spares a name that starts with "@", which only a process from the
	// initramfs may use. The slash lets a multi-call binary find the command.
	name := "iscsiboot"
	if supervisor.InMemory("/") {
		name = "@/" + name
	}
	attr := &syscall.ProcAttr{Env: os.Environ(), Files: []uintptr{0, 1, 2, supervisorChannel: uintptr(channel)}}
	programs := []string{"/proc/self/exe"}
	if copied, err := programInMemory(); err == nil {
		defer copied.Close()
		programs = []string{fmt.Sprintf("/proc/%d/fd/%d", os.Getpid(), copied.Fd()), programs[0]}
	}
	var err error
	// A chroot may allow no namespace, and a policy no program in memory.
	for _, namespace := range []uintptr{unix.CLONE_NEWNS, 0} {
		for _, program := range programs {
			attr.Sys = &syscall.SysProcAttr{Setsid: true, Unshareflags: namespace}
			if _, err = spawn.Agent(program, []string{name, supervisorWord}, attr); err == nil {
				return nil
			}
		}
	}
	return err
}

// programInMemory copies a program that lies on a disk, so that the supervisor
// keeps no file there open.
func programInMemory() (*os.File, error) {
	if supervisor.InMemory("/proc/self/exe") {
		return nil, os.ErrExist
	}
	program, err := os.Open("/proc/self/exe")
	if err != nil {
		return nil, err
	}
	defer program.Close()
	fd, err := unix.MemfdCreate("iscsiboot", unix.MFD_CLOEXEC)
	if err != nil {
		return nil, err
	}
	copied := os.NewFile(uintptr(fd), "iscsiboot")
	if _, err := io.Copy(copied, program); err != nil {
		return nil, errors.Join(err, copied.Close())
	}
	return copied, nil
}

// runSupervisor is the child.
func runSupervisor(ctx context.Context) int {
	unix.CloseOnExec(supervisorChannel)
	channel := os.NewFile(supervisorChannel, "command")
	var args []byte
	if err := readJSON(channel, &args); err != nil {
		return exitUsage
	}
	command, interrupt := context.WithCancel(ctx)
	go func() {
		_, _ = channel.Read(make([]byte, 1))
		interrupt()
	}()
	signal.Ignore(syscall.SIGPIPE) // a reader that leaves early must not cost the disk its supervisor
	code, out := run(command, strings.Split(string(args), "\x00"), os.Stdout, os.Stderr)
	attached, _ := out.(attachResult)
	stay := attached.disk != nil && attached.disk.NeedsSupervisor()
	if stay {
		if supervisor.InMemory("/") {
			ctx = becomeRootDaemon(ctx)
		} else {
			ctx = untilTerminated(ctx)
		}
		supervisor.OfferCommand()
		if err := supervisor.Isolate(); err != nil {
			fmt.Fprintf(os.Stderr, "warning: the supervisor shares the host's file systems: %v\n", err)
		}
		// Whoever reads our output waits until it is closed.
		if null, err := unix.Open(os.DevNull, unix.O_RDWR|unix.O_CLOEXEC, 0); err == nil {
			for fd := range 3 {
				_ = unix.Dup3(null, fd, 0)
			}
		}
	}
	_, _ = channel.Write([]byte{byte(code)}) // the command may have been killed
	if stay {
		if attached.boot {
			defer keepStandby(attached.disk, harden)()
		} else {
			go harden()
		}
		supervise(ctx, attached.disk)
	}
	return code
}

// untilTerminated tells the supervisor why a context of signals has ended.
func untilTerminated(signals context.Context) context.Context {
	ctx, cancel := context.WithCancelCause(context.WithoutCancel(signals))
	context.AfterFunc(signals, func() { cancel(supervisor.ErrTerminated) })
	return ctx
}

// keepStandby has a process ready to take over if this one crashes, from when
// first is done. That is on the side, for the session may need mending meanwhile.
func keepStandby(disk *boot.Disk, first func()) (dismiss func()) {
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() {
		first()
		supervisor.KeepStandby(ctx, disk, supervisorLog)
	})
	return func() { cancel(); running.Wait() }
}

// runStandby is that process.
func runStandby() int {
	ctx := becomeRootDaemon(context.Background())
	var disk boot.Disk
	if takeOver, err := supervisor.StandBy(&disk); err != nil {
		bootLog(levelError, "warning: the supervisor's standby: "+err.Error())
		return exitFailure
	} else if !takeOver {
		return 0
	}
	bootLog(levelError, "warning: the supervisor has died; its standby is taking over")
	supervisor.OfferCommand()
	defer keepStandby(&disk, harden)()
	supervise(ctx, &disk)
	return 0
}

// becomeRootDaemon returns a context that no signal ends: the root file system
// needs its disk until the power goes.
func becomeRootDaemon(ctx context.Context) context.Context {
	signal.Ignore(syscall.SIGTERM, syscall.SIGINT, syscall.SIGHUP)
	supervisor.OutliveInit()
	return context.WithoutCancel(ctx)
}

func harden() {
	if err := boot.Harden(); err != nil {
		bootLog(levelError, "warning: reconnecting may stall when memory is short: "+err.Error())
	}
}

// supervisorLog goes to the kernel, the one log that needs no disk. Its lines
// are rare and explain why the host stands still, so they pass "quiet".
func supervisorLog(verbose bool, line string) {
	if !verbose {
		bootLog(levelError, line)
	}
}

func supervise(ctx context.Context, disk *boot.Disk) {
	if err := disk.Supervise(ctx, supervisorLog); err != nil {
		bootLog(levelError, "warning: nothing will reconnect the disk: "+err.Error())
	}
}
