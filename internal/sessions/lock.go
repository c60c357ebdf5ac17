package sessions

import (
	"context"
	"errors"
	"fmt"
	"os"

	"golang.org/x/sys/unix"
)

// Lock keeps two commands from making or ending sessions at once.
func Lock(ctx context.Context) (unlock func(), err error) {
	if err := os.MkdirAll(Dir, 0o755); err != nil {
		return nil, err
	}
	f, err := os.OpenFile(Dir+"/lock", os.O_CREATE|os.O_RDWR, 0o600)
	if err != nil {
		return nil, err
	}
	unlock = func() { _ = f.Close() }
	returned := make(chan struct{})
	var lockErr error
	go func() {
		defer close(returned)
		lockErr = unix.Flock(int(f.Fd()), unix.LOCK_EX)
	}()
	select {
	case <-returned:
		err = lockErr
	case <-ctx.Done():
		go func() { <-returned; unlock() }()
		return nil, errors.New("another iscsiboot is still attaching or detaching")
	}
	if err != nil {
		unlock()
		return nil, fmt.Errorf("locking %s: %w", f.Name(), err)
	}
	return unlock, nil
}
