package kernel

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"

	"github.com/mdlayher/socket"

	"github.com/iscsiboot/iscsiboot/internal/iscsi"
)

// Transport is an [iscsi.Transport] through a session whose socket the kernel
// holds. The kernel fills in the task tag and CmdSN.
type Transport struct {
	session *Session
	events  *socket.Conn
	buffer  []byte
}

// Transport starts to listen for the session's PDUs.
func (s *Session) Transport() (*Transport, error) {
	events, err := dial(eventGroup)
	if err != nil {
		return nil, err
	}
	return &Transport{session: s, events: events, buffer: make([]byte, maxMessage)}, nil
}

// Send implements [iscsi.Transport].
func (t *Transport) Send(_ context.Context, p iscsi.PDU) error {
	r := t.session.request(sendPDU, iscsi.HeaderLen, uint32(len(p.Data)))
	r.payload = slices.Concat(p.Header[:], p.Data)
	if err := t.session.k.do(r); err != nil {
		return fmt.Errorf("sending through session %d: %w", t.session.ID, err)
	}
	return nil
}

// Close stops listening.
func (t *Transport) Close() error { return t.events.Close() }

// ErrNoLogout is in the error for a session that was removed although the
// target did not confirm its end.
var ErrNoLogout = errors.New("the target did not confirm the logout")

// Logout flushes and removes the disks, tells the target, and destroys the
// session. If the target is away, ctx ends the wait and the session still goes.
func (s *Session) Logout(ctx context.Context) error {
	logoutErr := errors.New("the connection is down")
	if info, err := Describe(s.ID); err == nil && info.LoggedIn() {
		logoutErr = interruptible(ctx, func() error { return s.logout(ctx, info) })
	}
	if err := s.Destroy(); err != nil {
		return err
	}
	if logoutErr != nil {
		return fmt.Errorf("%w: %w", ErrNoLogout, logoutErr)
	}
	return nil
}

func (s *Session) logout(ctx context.Context, info Info) error {
	for _, u := range info.Units {
		// Removing a disk writes out its caches, so the session must be up.
		if err := os.WriteFile(u.dir+"/delete", []byte("1"), 0); err != nil {
			return err
		}
	}
	t, err := s.Transport()
	if err != nil {
		return err
	}
	defer t.Close()
	return t.Logout(ctx)
}

// Logout tells the target that the session ends, and waits for its consent.
func (t *Transport) Logout(ctx context.Context) error {
	if err := t.Send(ctx, iscsi.LogoutRequest()); err != nil {
		return err
	}
	for {
		if p, err := t.Receive(ctx); err != nil || p.Opcode() == iscsi.OpLogoutResponse {
			return err
		}
	}
}

// interruptible stops waiting for a system call that blocks on the target.
// Destroying the session then makes the call return.
func interruptible(ctx context.Context, call func() error) error {
	done := make(chan error, 1)
	go func() { done <- call() }()
	select {
	case err := <-done:
		return err
	case <-ctx.Done():
		if cause := context.Cause(ctx); errors.As(cause, new(Broken)) {
			return fmt.Errorf("%w; see the target's log", cause)
		}
		return errors.New("the target does not answer SCSI commands; see its log, and check that the MTU is the same along the path")
	}
}
