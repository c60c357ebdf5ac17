package iscsitcp

import (
	"context"
	"errors"
	"strconv"

	"github.com/iscsiboot/iscsiboot/internal/linux/sysfs"
)

// ErrGone is the error for a session that somebody has destroyed.
var ErrGone = errors.New("the session no longer exists")

// Broken is the error for a connection that the kernel has given up. Its value
// is of enum iscsi_err, or zero if the kernel's reason was missed.
type Broken uint32

func (b Broken) Error() string {
	switch b {
	case 0, 1011:
		return "the connection failed"
	case 1014, 1015:
		return "a PDU had a wrong digest"
	case 1020:
		return "the connection was closed or timed out"
	case 1021:
		return "the target stopped answering commands"
	case 1022:
		return "the target stopped answering pings"
	}
	return "the connection failed with kernel error " + strconv.Itoa(int(b))
}

// Health returns nil while I/O flows, and otherwise [Broken] or [ErrGone].
func (s *Session) Health() error {
	// The connection knows of an error a moment before the session does.
	switch session, conn := sysfs.Text(sessionDir(s.ID), "state"), sysfs.Text(connectionDir(s.ID), "state"); {
	case session == "":
		return ErrGone
	case session != stateLoggedIn || conn != "up" && conn != "":
		return Broken(0)
	}
	return nil
}

// WhileUp returns a context that ends, with the cause, when the connection
// does. I/O on a broken session would wait for a repair that nobody makes.
func (s *Session) WhileUp(ctx context.Context) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancelCause(ctx)
	if t, err := s.Transport(); err == nil {
		go func() {
			defer t.Close()
			err := s.Health()
			for err == nil {
				_, err = t.Receive(ctx)
			}
			cancel(err)
		}()
	}
	return ctx, func() { cancel(nil) }
}
