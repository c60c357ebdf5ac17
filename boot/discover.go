package boot

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/iscsiboot/iscsiboot/discovery"
	"github.com/iscsiboot/iscsiboot/internal/uplink"
)

// search is a question for the discovery services, and the interfaces to ask on.
type search struct {
	me    identity
	up    []uplink.Uplink
	found []discovery.Candidate
}

// discover fills in a path that names no server (RFC 4173 section 6). It also
// returns the name under which the host was known.
func (r *run) discover(ctx context.Context, me identity, up []uplink.Uplink, path Candidate) (identity, []Candidate, error) {
	// A name made from a MAC address differs from one interface to the next,
	// and there is no telling yet which one the host boots through.
	searches := []search{{me: me}}
	for _, u := range up {
		other, err := r.identify(withFirst(up, u.Name))
		if err != nil || path.Source == sourceDHCP {
			other = me
		}
		i := slices.IndexFunc(searches, func(s search) bool { return s.me.name == other.name })
		if i < 0 {
			i, searches = len(searches), append(searches, search{me: other})
		}
		searches[i].up = append(searches[i].up, u)
	}
	subject := "target " + string(path.Target)
	if path.Target == "" {
		subject = "the boot list"
	}
	r.report.enter(stageDiscovery, "an SLP answer about %s", subject)
	ctx, cancel := r.untilNetworkChanges(ctx)
	defer cancel()
	answered, err := race(ctx, len(searches), func(ctx context.Context, i int) (s search, err error) {
		s = searches[i]
		s.found, err = r.find(ctx, r.discoveryConfig(s.up), discovery.Query{Initiator: s.me.name, Target: path.Target})
		switch {
		case errors.As(err, new(*Error)):
			return s, err
		case err != nil && path.Source == "":
			return s, passing(stageDiscovery, exitNoTarget, "neither the settings nor DHCP give a root path, and %w", err)
		case err != nil:
			return s, passing(stageDiscovery, exitNoTarget, "%w", err)
		}
		return s, nil
	}, func(search) {})
	if err != nil {
		return me, nil, err
	}
	candidates := complete(path, answered.found)
	r.report.note("initiator: %s, from %s", answered.me.name, answered.me.source)
	first := answered.found[0]
	r.report.done("%s answer from %v: %s", strings.ToUpper(first.Source), first.Agent, describe(candidates))
	return answered.me, candidates, nil
}

// complete joins what was discovered with the rest of the path. Where the two
// disagree on the port, RFC 4173 section 6 allows trying both.
func complete(path Candidate, found []discovery.Candidate) []Candidate {
	var discovered, otherPort []Candidate
	for _, f := range found {
		c := path
		c.Portal, c.Target, c.Source = f.Portal, f.Target, f.Source
		discovered = append(discovered, c)
		if path.PortGiven && path.Port != c.Port {
			c.Port = path.Port
			otherPort = append(otherPort, c)
		}
	}
	return append(discovered, otherPort...)
}

// describe sums up a list of candidates in one line.
func describe(candidates []Candidate) string {
	s := fmt.Sprintf("%s at %v", candidates[0].Target, candidates[0].Portal)
	if more := len(candidates) - 1; more > 0 {
		s += ", then " + count(more, "other candidate")
	}
	return s
}

// discoveryConfig prefers the settings to DHCP, unless DHCP marks its scopes
// mandatory (RFC 2610 section 4).
func (r *run) discoveryConfig(up []uplink.Uplink) discovery.Config {
	cfg := discovery.Config{Resolver: r.resolver(), Log: r.log,
		SLP: discovery.SLP{Agents: slices.Clone(r.settings.SLPAgents), Scopes: r.settings.SLPScopes}}
	for _, u := range up {
		cfg.Interfaces = append(cfg.Interfaces, u.Name)
		if u.Lease == nil {
			continue
		}
		if len(r.settings.SLPAgents) == 0 {
			for _, agent := range u.Lease.SLPAgents {
				cfg.SLP.Agents = append(cfg.SLP.Agents, agent.String())
			}
		}
		cfg.SLP.NoMulticast = cfg.SLP.NoMulticast || u.Lease.SLPAgentsMandatory
		if len(u.Lease.SLPScopes) > 0 && (len(cfg.SLP.Scopes) == 0 || u.Lease.SLPScopesMandatory) {
			cfg.SLP.Scopes = u.Lease.SLPScopes
		}
	}
	return cfg
}
