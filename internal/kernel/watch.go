package kernel

import (
	"context"
	"errors"
	"os"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/iscsiboot/iscsiboot/internal/iscsi"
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
	switch session, conn := attribute(sessionDir(s.ID), "state"), attribute(connectionDir(s.ID), "state"); {
	case session == "":
		return ErrGone
	case session != stateLoggedIn || conn != "up" && conn != "":
		return Broken(0)
	}
	return nil
}

// Receive implements [iscsi.Transport]. On a running session it returns the
// target's asynchronous messages, which kill the connection if nobody listens.
func (t *Transport) Receive(ctx context.Context) (iscsi.PDU, error) {
	for {
		e, err := t.session.k.receive(ctx, t.events, t.buffer)
		switch id := uint32(t.session.ID); {
		case ctx.Err() != nil:
			return iscsi.PDU{}, iscsi.ErrSilent
		case errors.Is(err, unix.ENOBUFS): // events were lost
			if err := t.session.Health(); err != nil {
				return iscsi.PDU{}, err
			}
		case err != nil:
			return iscsi.PDU{}, err
		case e.kind == eventDestroyed && e.reply[1] == id:
			return iscsi.PDU{}, ErrGone
		case e.kind == eventPDU && e.reply[0] == id:
			return iscsi.ParsePDU(e.payload)
		case e.kind == eventConnError && e.reply[0] == id:
			return iscsi.PDU{}, Broken(e.reply[2])
		}
	}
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

// Iscsid returns the process ID of open-iscsi's daemon, or 0. It looks for the
// daemon's netlink socket, because connecting to its control socket would make
// systemd start it.
func Iscsid() int {
	table, _ := os.ReadFile("/proc/net/netlink")
	for line := range strings.Lines(string(table)) {
		// The columns are socket, protocol, port and groups. Only root can join
		// a group, and iscsid takes its process ID for the port.
		f := strings.Fields(line)
		if len(f) > 3 && f[1] == strconv.Itoa(unix.NETLINK_ISCSI) && f[3] != "00000000" && attribute("/proc/"+f[2], "comm") == "iscsid" {
			pid, _ := strconv.Atoi(f[2])
			return pid
		}
	}
	return 0
}
