// Package discovery turns a target's or an initiator's name into the portals
// and targets to try (RFC 4173 section 6).
package discovery

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"sync/atomic"
	"time"

	"github.com/iscsiboot/iscsiboot/internal/slp/ua"
	"github.com/iscsiboot/iscsiboot/rootpath"
)

// Query says what is known. With no Target it asks what Initiator may boot from.
type Query struct {
	Initiator, Target rootpath.Name
	// Access, if not nil, adds to a query with no Target those targets that SLP
	// says this host may log in to.
	Access *Access
}

// Access is what targets know a host by, beside its name (RFC 4018 section 4.1.1).
type Access struct {
	Addrs    []netip.Addr
	CHAPUser string
}

// Origin is somebody who offered a candidate.
type Origin struct {
	Source string     // the protocol: "slp" or "isns"
	Agent  netip.Addr // the agent or server, with a zone if it is link-local
}

// Candidate is one target at one portal.
type Candidate struct {
	Portal rootpath.Portal
	Target rootpath.Name // as its agent spells it
	// Origin gave the candidate its place in the order. Others offered it too.
	Origin
	Others []Origin
	// Fallback says that SLP offered it to any host, or as one that this host may
	// merely log in to, in answer to a query with no Target.
	Fallback bool
	// AnyHost says that the first holds, so other hosts may be using it.
	AnyHost bool
	// PortalGroup and Alias are nil and empty if unknown. They come from SLP
	// only with [Config.Describe].
	PortalGroup *uint16
	Alias       string
}

// Config says where to look.
type Config struct {
	// Interfaces is where to multicast, and where a link-local address without a
	// zone may be. Each is up and has an address.
	Interfaces []string
	SLP        SLP
	// ISNS lists iSNS servers, each host or host:port, the primary first. With
	// none, they are sought by SLP.
	ISNS []string
	// Describe spends time that a boot cannot spare on what a person wants to
	// see: it asks SLP agents for attributes, and waits longer for iSNS.
	Describe bool

	// Believe, if not nil, says which SLP agents and iSNS servers to use. One
	// that it rejects is sent nothing by unicast, and its answers to multicast
	// are as if they had not come. A link-local address has a zone.
	Believe func(agent netip.Addr) bool
	// Accept, if not nil, says which offers to use. One that it rejects is as if
	// it had not been made. It sees the Portal, Target and Origin.
	//
	// Both may be called more than once, and from several goroutines at a time.
	Accept func(Candidate) bool

	// ProtectISNS, if not nil, is called before each connection to an iSNS
	// server, to set up IPsec. If it fails, nothing is sent there.
	ProtectISNS func(ctx context.Context, server netip.AddrPort) error

	// Resolver looks up agents and servers that are given by name. Nil is the
	// default resolver.
	Resolver *net.Resolver
	// Log, which may be nil, receives only verbose lines.
	Log func(verbose bool, line string)
}

// SLP configures the Service Location Protocol (RFC 2608, 2610, 3111 and 4018).
type SLP struct {
	// Agents, each host or host:port, are asked by unicast. Multicast is used
	// when there are none or all are silent.
	Agents []string
	// Scopes is DEFAULT when empty.
	Scopes []string
	// AnyScope replaces Scopes with whichever each agent serves.
	AnyScope bool
	// NoMulticast guarantees that no request is sent to a multicast address.
	NoMulticast bool
}

// Find asks SLP and iSNS side by side, for one round, and returns candidates in
// the order to try them: those that name the initiator in their SLP boot list,
// then SLP's others, then those of iSNS; within each kind by target name, then
// by portal. The caller repeats it with backoff.
//
// A round lasts 2.5 s at most, or 10 s while an iSNS server is being asked.
//
// With no candidate, the error says what was asked, of whom, what came back and
// what to try. If ctx ended first, it also wraps ctx's error.
func Find(ctx context.Context, cfg Config, q Query) ([]Candidate, error) {
	return find(ctx, cfg, q, ua.DefaultTiming())
}

// round is one call of Find.
type round struct {
	Config
	Query
	timing    ua.Timing
	userAgent *ua.Config
	// hasServer says that an iSNS server is known, and hasTarget that SLP has
	// made an offer.
	hasServer, hasTarget atomic.Bool
	slpDone              chan struct{}
}

func find(ctx context.Context, cfg Config, q Query, timing ua.Timing) ([]Candidate, error) {
	if q.Initiator == "" && q.Target == "" {
		return nil, errors.New("discovery needs a target name or an initiator name")
	}
	if q.Target != "" && !cfg.Describe {
		timing.Gather /= 2 // a late answer could bring only more portals, not another disk
	}
	r := &round{Config: cfg, Query: q, timing: timing, userAgent: slpConfig(&cfg, timing), slpDone: make(chan struct{})}
	started := time.Now()
	isnsCtx, stopISNS := context.WithCancel(ctx)
	defer stopISNS()
	var fromISNS []*offer
	var isnsErr error
	isnsFound, isnsDone := make(chan struct{}), make(chan struct{})
	go func() {
		defer close(isnsDone)
		if fromISNS, isnsErr = r.findISNS(isnsCtx); len(fromISNS) > 0 {
			close(isnsFound)
		}
	}()

	offers, err := r.findSLP(ctx, isnsFound)
	close(r.slpDone)
	if err == nil {
		// iSNS can only add to the end of the list, so it gets no more time
		// than a second SLP agent would.
		patience := timing.Window()
		if cfg.Describe && r.hasServer.Load() {
			patience += timing.Widen
		}
		timer := time.AfterFunc(patience-time.Since(started), stopISNS)
		defer timer.Stop()
	}
	<-isnsDone
	// A lost SLP reply must not hand the boot to another target.
	failure, _ := errors.AsType[*ua.Failure](err)
	undecided := q.Target == "" && failure != nil && (failure.Cause == ua.Incomplete || ctx.Err() != nil)
	switch {
	case err == nil || len(fromISNS) > 0 && !undecided:
		return r.describe(ctx, rank(append(offers, fromISNS...))), nil
	case isnsErr != nil && failure != nil && failure.Cause == ua.Silence && len(cfg.SLP.Agents) == 0 && ctx.Err() == nil:
		return nil, fmt.Errorf("%w. Also, no SLP agent answered", isnsErr) // likely none is meant to
	case isnsErr != nil:
		return nil, fmt.Errorf("%w. Also, %w", isnsErr, err)
	}
	return nil, err
}

func (r *round) believes(agent netip.Addr) bool { return r.Believe == nil || r.Believe(agent) }
func (r *round) accepts(o *offer) bool          { return r.Accept == nil || r.Accept(o.Candidate) }

// newOffer gives a link-local portal the zone of whoever named it: the two
// share a link (RFC 3111 section 4.2.4.1).
func newOffer(portal rootpath.Portal, target rootpath.Name, source string, agent netip.Addr) *offer {
	o := &offer{}
	o.Portal = rootpath.Portal{Host: inZoneOf(agent, portal.Host), Port: portal.Port}
	o.Target, o.Source, o.Agent = target, source, agent
	return o
}

// inZoneOf also drops any zone that host came with, which is the sender's own.
func inZoneOf(agent netip.Addr, host string) string {
	addr, err := netip.ParseAddr(host)
	if err != nil {
		return host
	}
	if addr.IsLinkLocalUnicast() {
		return addr.WithZone(agent.Zone()).String()
	}
	return addr.WithZone("").String()
}
