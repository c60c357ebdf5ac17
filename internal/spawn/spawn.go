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
	"strings"
	"syscall"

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
	var status unix.WaitStatus
	for err = unix.EINTR; errors.Is(err, unix.EINTR); {
		_, err = unix.Wait4(pid, &status, 0, nil)
	}
	if err == nil && status != 0 {
		err = fmt.Errorf("exit status %d: %s", status.ExitStatus(), strings.Join(strings.Fields(string(text)), " "))
	}
	return err
}
