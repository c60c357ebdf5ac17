package kmod

import (
	"context"
	"errors"
	"os"
	"os/signal"
	"syscall"
	"testing"
)

func TestRun(t *testing.T) {
	if err := run(t.Context(), "sh", "-c", "echo fine"); err != nil {
		t.Error(err)
	}
	if err := run(t.Context(), "sh", "-c", "echo no; echo such thing >&2; exit 3"); err == nil || err.Error() != "exit status 3: no such thing" {
		t.Errorf("a failure gave %v", err)
	}
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if run(ctx, "sleep", "600") == nil {
		t.Error("a program outlived its context")
	}
}

func TestLostStatusIsNoSuccess(t *testing.T) {
	signal.Ignore(syscall.SIGCHLD)
	defer signal.Notify(make(chan os.Signal, 1), syscall.SIGCHLD) // Reset would leave it ignored
	if err := run(t.Context(), "false"); !errors.Is(err, syscall.ECHILD) {
		t.Errorf("got %v", err)
	}
}
