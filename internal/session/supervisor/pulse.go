package supervisor

import (
	"context"
	"slices"
	"time"

	"github.com/iscsiboot/iscsiboot/internal/iscsi"
	"github.com/iscsiboot/iscsiboot/internal/linux/iscsitcp"
)

// beatInterval is how often a running connection is looked at. TCP_USER_TIMEOUT
// would need no timer, but it also ends a connection whose peer is only slow and
// has closed its window (tcp_probe_timer in Linux).
const beatInterval = 2 * time.Second

// pulse is what the last beat saw of a connection. The zero value knows
// nothing, as for a connection that another process made.
type pulse struct {
	wire               *iscsitcp.Wire
	stopped, loggedOut bool
	// quiet says that no write was unanswered when TCP had been given sent bytes.
	quiet bool
	sent  uint64

	unanswered bool
	pinged     time.Time
}

// leftWrites reports whether the target may hold a write that it has not answered.
func (p pulse) leftWrites(last iscsitcp.Traffic) bool {
	// This leaves room for an abort and a FIN, and none for a command with data.
	const harmless = 64
	return !p.loggedOut && (!p.quiet || last.Sent < p.sent || last.Sent-p.sent > harmless)
}

// beat returns a reason if the connection should be given up.
func (p *Path) beat(ctx context.Context, s *iscsitcp.Session, t *iscsitcp.Transport) string {
	if p.doubted.Swap(false) && !p.Record.Adopted() {
		return "a disk that was absent at the last login has come back changed"
	}
	traffic := p.pulse.wire.Traffic()
	if !traffic.Established { // iscsid has made another, or the kernel is about to say so
		p.Release()
		return ""
	}
	if !p.pulse.quiet || traffic.Sent != p.pulse.sent {
		// In this order, a write that the count misses shows in the bytes.
		info, err := iscsitcp.Describe(s.ID)
		p.pulse.sent = traffic.Sent
		p.pulse.quiet = err == nil && traffic.Sent > 0 && !slices.ContainsFunc(info.Disks(), iscsitcp.Unit.Writing) && s.Health() == nil
	}
	// Probes of a closed window may be minutes apart, so one look is not enough.
	if p.pulse.unanswered && traffic.Unanswered && traffic.LastAck >= iscsitcp.SilenceLimit {
		return "the target has acknowledged nothing for " + iscsitcp.SilenceLimit.String()
	}
	p.pulse.unanswered = traffic.Unanswered
	return p.ping(ctx, t, traffic.LastData)
}

// ping stands in for the kernel on a connection that is older than its map.
func (p *Path) ping(ctx context.Context, t *iscsitcp.Transport, idle time.Duration) string {
	tuning := p.Tuning.For(p.mapped.Load())
	switch waited := time.Since(p.pulse.pinged); {
	case p.pinging.Load() || tuning.PingInterval == 0 || tuning.PingTimeout == 0 || idle < time.Duration(tuning.PingInterval)*time.Second:
		p.pulse.pinged = time.Time{}
	case idle < waited: // the last one was answered
		p.pulse.pinged = time.Now()
		_ = t.Send(ctx, iscsi.Ping()) // if it cannot be sent, it is not answered
	case waited >= time.Duration(tuning.PingTimeout)*time.Second:
		return "the target stopped answering pings"
	}
	return ""
}
