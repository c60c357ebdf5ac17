package uevent

import (
	"context"
	"errors"
	"fmt"

	"github.com/mdlayher/socket"
	"golang.org/x/sys/unix"
)

const (
	kernelGroup = 1       // udev repeats events to group 2
	maxMessage  = 8 << 10 // the kernel allows 2 KiB of variables after the path
	queueBytes  = 1 << 20
)

// Listener queues events from the moment it is made.
type Listener struct {
	conn *socket.Conn
	buf  []byte
}

// Listen starts to queue events.
func Listen() (*Listener, error) {
	conn, err := socket.Socket(unix.AF_NETLINK, unix.SOCK_DGRAM, unix.NETLINK_KOBJECT_UEVENT, "uevent", nil)
	if err != nil {
		return nil, fmt.Errorf("listen for device events: %w", err)
	}
	_ = conn.SetReadBuffer(queueBytes) // a smaller queue only overflows sooner
	if err := conn.Bind(&unix.SockaddrNetlink{Family: unix.AF_NETLINK, Groups: kernelGroup}); err != nil {
		_ = conn.Close()
		return nil, fmt.Errorf("listen for device events: %w", err)
	}
	return &Listener{conn: conn, buf: make([]byte, maxMessage)}, nil
}

// Next waits for an event from the kernel. When ctx ends it returns ctx.Err(),
// and the Listener stays usable. One goroutine may call it at a time.
func (l *Listener) Next(ctx context.Context) (Event, error) {
	for {
		n, from, err := l.conn.Recvfrom(ctx, l.buf, 0)
		switch {
		case errors.Is(err, unix.ENOBUFS):
			return Event{Action: Overflow}, nil
		case err != nil && ctx.Err() != nil:
			return Event{}, ctx.Err()
		case err != nil:
			return Event{}, fmt.Errorf("wait for a device event: %w", err)
		}
		if sender, ok := from.(*unix.SockaddrNetlink); !ok || sender.Pid != 0 {
			continue
		}
		if e, ok := parse(l.buf[:n]); ok {
			return e, nil
		}
	}
}

// Close stops listening and makes a waiting Next fail.
func (l *Listener) Close() error { return l.conn.Close() }
