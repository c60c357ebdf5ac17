// Package discovery turns a target's or an initiator's name into the portals
// and targets to try (RFC 4173 section 6).
package discovery

import (
	"cmp"
	"context"
	"errors"
	"net"
	"net/netip"
	"strings"

	"github.com/iscsiboot/iscsiboot/internal/order"
	"github.com/iscsiboot/iscsiboot/internal/slp/ua"
	"github.com/iscsiboot/iscsiboot/rootpath"
)

// Query says what is known. With no Target it asks what Initiator may boot from.
type Query struct {
	Initiator, Target rootpath.Name
}

// Candidate is one target at one portal.
type Candidate struct {
	Portal rootpath.Portal
	Target rootpath.Name // as its agent spells it
	Source string        // the protocol: "slp"
	Agent  netip.Addr    // who answered
}

// Config says where to look.
type Config struct {
	// Interfaces is where to multicast. Each is up and has an address.
	Interfaces []string
	SLP        SLP
	// Resolver looks up agents that are given by name. Nil is the default resolver.
	Resolver *net.Resolver
	// Log, which may be nil, receives only verbose lines.
	Log func(verbose bool, line string)
}

// SLP configures the Service Location Protocol (RFC 2608, 2610 and 4018).
type SLP struct {
	// Agents, each host or host:port, are asked by unicast. Multicast is used
	// when there are none or all are silent.
	Agents []string
	// Scopes is DEFAULT when empty.
	Scopes []string
	// NoMulticast is the mandatory byte of DHCP option 78.
	NoMulticast bool
}

// Find runs one round, of 2.5 s at most, and returns candidates in the order to
// try them: those that name the initiator in their boot list first, then by
// target name, then by portal. The caller repeats it with backoff.
//
// With no candidate, the error says what was asked, of whom, what came back and
// what to try. If ctx ended first, it also wraps ctx's error.
func Find(ctx context.Context, cfg Config, q Query) ([]Candidate, error) {
	return find(ctx, cfg, q, ua.DefaultTiming())
}

func find(ctx context.Context, cfg Config, q Query, timing ua.Timing) ([]Candidate, error) {
	if q == (Query{}) {
		return nil, errors.New("discovery needs a target name or an initiator name")
	}
	offers, err := findSLP(ctx, cfg, q, timing)
	if err != nil {
		return nil, err
	}
	return rank(offers), nil
}

// offer is a candidate as one finder reports it.
type offer struct {
	Candidate
	listed bool // the target's boot list names this initiator
}

// rank sorts offers and merges duplicates. Every field takes part in the
// comparison, so the order in which they arrived leaves no trace.
func rank(offers []offer) []Candidate {
	folded := make(map[rootpath.Name]rootpath.Name)
	for _, o := range offers {
		folded[o.Target] = o.Target.Fold()
	}
	order.By(offers, func(a, b offer) int {
		return cmp.Or(
			trueFirst(a.listed, b.listed),
			cmp.Compare(folded[a.Target], folded[b.Target]),
			comparePortals(a.Portal, b.Portal),
			a.Agent.Compare(b.Agent),
			cmp.Compare(a.Target, b.Target),
			cmp.Compare(a.Portal.Host, b.Portal.Host),
		)
	})
	var candidates []Candidate
	seen := make(map[Candidate]bool)
	for _, o := range offers {
		key := Candidate{Portal: o.Portal, Target: folded[o.Target]}
		key.Portal.Host = strings.ToLower(key.Portal.Host)
		if !seen[key] {
			seen[key] = true
			candidates = append(candidates, o.Candidate)
		}
	}
	return candidates
}

// comparePortals puts IPv4 before IPv6, and both before names, which need DNS.
func comparePortals(a, b rootpath.Portal) int {
	addrA, _ := netip.ParseAddr(a.Host)
	addrB, _ := netip.ParseAddr(b.Host)
	return cmp.Or(
		trueFirst(addrA.IsValid(), addrB.IsValid()),
		addrA.Compare(addrB),
		cmp.Compare(strings.ToLower(a.Host), strings.ToLower(b.Host)),
		cmp.Compare(a.Port, b.Port),
	)
}

func trueFirst(a, b bool) int {
	switch {
	case a == b:
		return 0
	case a:
		return -1
	}
	return 1
}
