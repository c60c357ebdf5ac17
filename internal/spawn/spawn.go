// Package spawn runs a helper program. It does the little of os/exec that the
// agent needs, for a tenth of the size.
package spawn

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// Find returns the path of a program in PATH or the system directories, or "".
func Find(name string) string {
	for _, dir := range append(filepath.SplitList(os.Getenv("PATH")), "/sbin", "/usr/sbin") {
		if path := filepath.Join(dir, name); filepath.IsAbs(path) && unix.Access(path, unix.X_OK) == nil {
			return path
		}
	}
	return ""
}

// Run waits for a program, and kills it if ctx ends. If it fails, the error has
// the start of its output.
func Run(ctx context.Context, argv ...string) error {
	const maxOutput = 4096
	output, input, err := os.Pipe()
	if err != nil {
		return err
	}
	defer output.Close()
	pid, err := syscall.ForkExec(argv[0], argv, &syscall.ProcAttr{Env: os.Environ(), Files: []uintptr{0, input.Fd(), input.Fd()}})
	if _ = input.Close(); err != nil {
		return err
	}
	// The process is not reaped before stop, so its ID cannot be another's.
	stop := context.AfterFunc(ctx, func() { _ = unix.Kill(pid, unix.SIGKILL); _ = output.Close() })
	text, _ := io.ReadAll(io.LimitReader(output, maxOutput))
	_, _ = io.Copy(io.Discard, output)
	stop()
	status, err := Wait(pid)
	if err != nil || status == 0 {
		return err
	}
	return fmt.Errorf("exit status %d: %s", status.ExitStatus(), strings.Join(strings.Fields(string(text)), " "))
}

// Wait returns how a child ended. That is lost if the process ignores SIGCHLD.
func Wait(pid int) (status unix.WaitStatus, err error) {
	for {
		if _, err := unix.Wait4(pid, &status, 0, nil); !errors.Is(err, unix.EINTR) {
			return status, os.NewSyscallError("wait4", err)
		}
	}
}

// timerSlack is how late the timers of an [Agent] may fire: a tick at 250 Hz.
const timerSlack = 4 * time.Millisecond

// Agent starts another process of this program. While one makes system calls,
// Go's monitor thread wakes every 20 µs, and each time the kernel has to set a
// hardware timer and switch tasks, which is dear in a virtual machine. With
// slack, which a child inherits, it wakes with the kernel's own tick.
//
// It is also an I/O flusher from birth, as a supervisor's every thread must be.
func Agent(program string, argv []string, attr *syscall.ProcAttr) (pid int, err error) {
	runtime.LockOSThread() // the slack is the thread's
	defer runtime.UnlockOSThread()
	_ = unix.Prctl(unix.PR_SET_TIMERSLACK, uintptr(timerSlack), 0, 0, 0)
	defer unix.Prctl(unix.PR_SET_TIMERSLACK, 0, 0, 0, 0) //nolint:errcheck // zero is the default, and always allowed
	if marked, _ := unix.PrctlRetInt(unix.PR_GET_IO_FLUSHER, 0, 0, 0, 0); marked == 0 && unix.Prctl(unix.PR_SET_IO_FLUSHER, 1, 0, 0, 0) == nil {
		defer unix.Prctl(unix.PR_SET_IO_FLUSHER, 0, 0, 0, 0) //nolint:errcheck // it has just been allowed
	}
	return syscall.ForkExec(program, argv, attr)
}
