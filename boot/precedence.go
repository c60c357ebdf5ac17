package boot

import (
	"context"
	"slices"
	"time"

	"github.com/iscsiboot/iscsiboot/discovery"
	"github.com/iscsiboot/iscsiboot/internal/progress"
	"github.com/iscsiboot/iscsiboot/internal/session/login"
	"github.com/iscsiboot/iscsiboot/internal/stage"
)

const (
	// secondLook outlasts the 3 s for which dnsmasq pings an address before it
	// offers it, and the grace that a refreshed lease gives such a server.
	secondLook = 5 * time.Second
	// leastPatience allows two SYNs.
	leastPatience = 1500 * time.Millisecond
	// lookInterval spaces the tries during it.
	lookInterval = 500 * time.Millisecond
)

// precedence makes the same configuration give the same disk. Silence proves
// nothing while a switch port may still be closed. So once a lesser choice has
// answered, and the network is known to work, all that outranks it is asked again
// for a while. A first choice that answers never comes here.
type precedence struct {
	// until is zero unless a second look has begun.
	until time.Time
}

// admit is for a lesser choice that has just answered. It fails with [login.ErrOutranked]
// until the second look is over.
func (r *run) admit(ctx context.Context, lesser string) error {
	p := &r.precedence
	if p.until.IsZero() {
		length := secondLook
		if deadline, limited := ctx.Deadline(); limited {
			length = min(length, time.Until(deadline)/2)
		}
		p.until = time.Now().Add(length)
		r.network.AskAgain()
		r.report.Note("discovery: %s; waiting %s for a better one", lesser, progress.Duration(length.Round(time.Second)))
	} else if !time.Now().Before(p.until) {
		return nil
	}
	return stage.Transient(stage.Discovery, stage.ExitNoTarget, "%s; %w", lesser, login.ErrOutranked)
}

// admitLater is admit for a target that comes after others, and has yet to answer.
func (r *run) admitLater(ctx context.Context, req login.Request, portals []login.Candidate) error {
	if r.precedence.until.IsZero() {
		if err := r.sessions.Login.Reach(ctx, req, portals); err != nil {
			return err
		}
	}
	return r.admit(ctx, "only a later target answers, "+string(portals[0].Target))
}

// rank tells the login what it may take, and holds back a target that is open to any host.
func (r *run) rank(ctx context.Context, found *resolved) error {
	found.AdmitLater = r.admitLater
	if p := r.precedence; !p.until.IsZero() {
		found.Patience = max(time.Until(p.until), leastPatience)
	}
	first := found.Candidates[0]
	if slices.ContainsFunc(found.discovered, func(c discovery.Candidate) bool {
		return c.Fallback && c.Target == first.Target && c.Portal == first.Portal
	}) {
		return r.admit(ctx, "only a target that is not this host's own is offered, "+string(first.Target))
	}
	return nil
}
