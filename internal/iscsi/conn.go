package iscsi

import (
	"context"
	"errors"
	"io"
	"net"
	"os"
	"time"

	"github.com/iscsiboot/iscsiboot/internal/stage/cause"
)

// ErrSilent is in the error for a target that stopped answering.
var ErrSilent = errors.New("the target accepted the connection but does not answer")

// Conn is a [Transport] on a socket that we read ourselves.
type Conn struct {
	Socket *net.TCPConn

	// patience limits each wait; zero leaves that to the context.
	patience time.Duration
	framing  framing
}

// NewConn prepares socket for a login. It waits up to patience for each PDU,
// or as long as the context allows if that is zero.
func NewConn(socket *net.TCPConn, patience time.Duration) *Conn {
	return &Conn{Socket: socket, patience: patience, framing: framing{maxData: defaultSegment}}
}

// Send implements [Transport].
func (c *Conn) Send(ctx context.Context, p PDU) error {
	return c.within(ctx, func() error {
		_, err := c.Socket.Write(c.framing.encode(p))
		return err
	})
}

// Receive implements [Transport].
func (c *Conn) Receive(ctx context.Context) (p PDU, err error) {
	err = c.within(ctx, func() error {
		p, err = c.framing.decode(c.Socket)
		return err
	})
	return p, err
}

// Close closes our descriptor. A kernel that was given the socket keeps it open.
func (c *Conn) Close() error { return c.Socket.Close() }

func (c *Conn) within(ctx context.Context, transfer func() error) error {
	var deadline time.Time
	if c.patience > 0 {
		deadline = time.Now().Add(c.patience)
	}
	if err := c.Socket.SetDeadline(deadline); err != nil {
		return err
	}
	defer context.AfterFunc(ctx, func() { _ = c.Socket.SetDeadline(time.Now()) })()
	var op *net.OpError
	switch err := transfer(); {
	case errors.Is(err, os.ErrDeadlineExceeded):
		return cause.Errorf(cause.TargetStalls, "%w; see its log", ErrSilent)
	case errors.Is(err, io.ErrUnexpectedEOF):
		return cause.Errorf(cause.TargetHangsUp, "the target closed the connection in the middle of a PDU; see its log")
	case errors.Is(err, io.EOF):
		return cause.Errorf(cause.TargetHangsUp, "the target closed the connection; see its log and its access list")
	case errors.As(err, &op):
		return cause.Errorf(cause.TargetHangsUp, "the connection broke: %w; see the target's log", op.Err)
	default:
		return err
	}
}
