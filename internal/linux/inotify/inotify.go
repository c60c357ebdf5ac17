// Package inotify hears of what happens to files.
package inotify

import (
	"context"
	"encoding/binary"
	"errors"
	"iter"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

// Watcher queues events from the moment that a watch is added.
type Watcher struct {
	fd   int
	file *os.File
}

// Event has the watch that [Watcher.Add] returned, and the bits of what happened.
type Event struct {
	Watch int
	Mask  uint32
}

// New returns a watcher of nothing.
func New() (*Watcher, error) {
	fd, err := unix.InotifyInit1(unix.IN_CLOEXEC | unix.IN_NONBLOCK)
	if err != nil {
		return nil, os.NewSyscallError("inotify_init1", err)
	}
	return &Watcher{fd, os.NewFile(uintptr(fd), "inotify")}, nil
}

// Add returns the same watch whenever it is given the same file. On nil it fails.
func (w *Watcher) Add(path string, mask uint32) (watch int, err error) {
	if w == nil {
		return 0, errors.ErrUnsupported
	}
	watch, err = unix.InotifyAddWatch(w.fd, path, mask)
	return watch, os.NewSyscallError("inotify_add_watch", err)
}

// Events yields them until ctx ends or the watcher is closed.
func (w *Watcher) Events(ctx context.Context) iter.Seq[Event] {
	return func(yield func(Event) bool) {
		_ = w.file.SetReadDeadline(time.Time{}) // Read reports a closed file
		defer context.AfterFunc(ctx, func() { _ = w.file.SetReadDeadline(time.Now()) })()
		for buffer := make([]byte, 4096); ; {
			n, err := w.file.Read(buffer)
			if err != nil {
				return
			}
			// The kernel gives whole events: watch, mask, cookie, and a name with its length.
			for b := buffer[:n]; len(b) >= unix.SizeofInotifyEvent; b = b[unix.SizeofInotifyEvent+binary.NativeEndian.Uint32(b[12:]):] {
				if !yield(Event{int(int32(binary.NativeEndian.Uint32(b))), binary.NativeEndian.Uint32(b[4:])}) {
					return
				}
			}
		}
	}
}

// Wait returns at the next events, which it discards, or when ctx ends or a
// limit that is not zero has passed. It may return early.
func (w *Watcher) Wait(ctx context.Context, limit time.Duration) {
	if limit != 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, limit)
		defer cancel()
	}
	for range w.Events(ctx) {
		break
	}
}

// Close ends all watches.
func (w *Watcher) Close() error { return w.file.Close() }
