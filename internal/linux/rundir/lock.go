package rundir

import (
	"context"
	"fmt"
	"os"

	"golang.org/x/sys/unix"
)

// Lock waits for the lock of this name. The kernel hands it on however its holder ends.
func Lock(ctx context.Context, name string) (unlock func(), err error) {
	file := Path + "/" + name
	if err := os.MkdirAll(Path, 0o755); err != nil {
		return nil, err
	}
	fd, err := unix.Open(file, unix.O_CREAT|unix.O_RDWR|unix.O_CLOEXEC, 0o600)
	if err != nil {
		return nil, fmt.Errorf("opening %s: %w", file, err)
	}
	unlock = func() { _ = unix.Close(fd) }
	locked := make(chan error)
	go func() {
		err := unix.Flock(fd, unix.LOCK_EX)
		select {
		case locked <- err:
		case <-ctx.Done():
			_ = unix.Close(fd)
		}
	}()
	select {
	case <-ctx.Done():
		return nil, ctx.Err()
	case err := <-locked:
		if err != nil {
			unlock()
			return nil, fmt.Errorf("locking %s: %w", file, err)
		}
		return unlock, nil
	}
}
