package console

import (
	"context"
	"errors"
	"fmt"
	"time"

	"golang.org/x/sys/unix"

	"github.com/iscsiboot/iscsiboot/internal/backoff"
	"github.com/iscsiboot/iscsiboot/internal/linux/shutdown"
	"github.com/iscsiboot/iscsiboot/internal/progress"
)

// ErrLogged stands for a failure that the child has reported.
var ErrLogged = errors.New("logged")

// KeepTrying calls try until it works, or ctx ends. After each failure it does
// what onFail says, which is the value of iscsiboot.onfail. Both get the words
// that an operator has typed, which may be secret.
func KeepTrying(ctx context.Context, try func(typed []string) error, onFail func(typed []string) string) error {
	retries := backoff.Backoff{First: time.Second, Max: 30 * time.Second}
	var typed []string
	for {
		if err := withoutPanic(func() error { return try(typed) }); err == nil {
			return nil
		} else if !errors.Is(err, ErrLogged) {
			Error("boot failed: " + err.Error())
		}
		answered := false
		if err := withoutPanic(func() (err error) {
			switch action := onFail(typed); action {
			case "prompt":
				typed, err = prompt(typed)
				answered = err == nil
			case "reboot", "poweroff":
				Error("giving up (iscsiboot.onfail=" + action + ")")
				err = shutDown(action)
			}
			return err
		}); err != nil {
			Error(err.Error())
		}
		if answered {
			continue
		}
		delay := retries.Next()
		Info("trying again in " + progress.Duration(delay) + " (iscsiboot.onfail=retry)")
		select {
		case <-time.After(delay):
			reapOrphans()
		case <-ctx.Done():
			return ctx.Err()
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

// shutDown does a reboot or poweroff, and returns only if it cannot.
func shutDown(action string) error {
	_ = unix.IoctlSetInt(2, unix.TCSBRK, 1) // tcdrain: let a slow serial line show why
	return shutdown.Now(shutdown.Action(action))
}

// reapOrphans collects every child that has ended.
func reapOrphans() {
	for pid := 1; pid > 0; {
		pid, _ = unix.Wait4(-1, nil, unix.WNOHANG, nil)
	}
}
