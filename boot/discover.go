package boot

import (
	"context"
	"errors"
	"net/netip"
	"slices"

	"github.com/iscsiboot/iscsiboot/discovery"
	"github.com/iscsiboot/iscsiboot/internal/network/uplink"
	"github.com/iscsiboot/iscsiboot/internal/session/login"
	"github.com/iscsiboot/iscsiboot/internal/settings"
	"github.com/iscsiboot/iscsiboot/internal/slp"
	"github.com/iscsiboot/iscsiboot/internal/stage"
	"github.com/iscsiboot/iscsiboot/rootpath"
)

// search is a question for the discovery services, and the interfaces to ask on.
type search struct {
	me    identity
	up    []uplink.Uplink
	found []discovery.Candidate
}

// discover asks about a path that names no server (RFC 4173 section 6). It
// returns the search that was answered, with the name that the host had in it.
func (r *run) discover(ctx context.Context, me identity, up []uplink.Uplink, path login.Candidate) (search, error) {
	// A name made from a MAC address differs from one interface to the next,
	// and there is no telling yet which one the host boots through.
	searches := []search{{me: me}}
	for _, u := range up {
		other, err := r.identify(withFirst(up, u.Name))
		if err != nil || path.Source == login.SourceDHCP {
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
	r.report.Enter(stage.Discovery, "an SLP or iSNS answer about %s", subject)
	ctx, cancel := r.network.UntilChange(ctx)
	defer cancel()
	answered, err := stage.Race(ctx, len(searches), func(ctx context.Context, i int) (s search, err error) {
		s = searches[i]
		cfg := r.discoveryConfig(s.up)
		cfg.Describe = !r.initramfs
		s.found, err = r.find(ctx, cfg, r.discoveryQuery(&s, &path))
		switch {
		case errors.As(err, new(*stage.Error)):
			return s, err
		case err != nil && path.Source == "":
			return s, stage.Transient(stage.Discovery, stage.ExitNoTarget, "%w", noRootPath(s.up, err))
		case err != nil:
			return s, stage.Transient(stage.Discovery, stage.ExitNoTarget, "%w", err)
		}
		return s, nil
	}, func(search) {})
	if err != nil {
		return search{me: me}, err
	}
	r.report.Note("initiator: %s, from %s", answered.me.name, answered.me.source)
	first := answered.found[0]
	protocol := "SLP"
	if first.Source == "isns" {
		protocol = "iSNS"
	}
	r.report.Done("%s answer from %v: %s", protocol, first.Agent, login.Describe(complete(path, answered.found)))
	return answered, nil
}

func (r *run) discoveryQuery(s *search, path *login.Candidate) discovery.Query {
	q := discovery.Query{Initiator: s.me.name, Target: path.Target}
	if r.settings.SLPQuery == settings.QueryAccess {
		q.Access = &discovery.Access{CHAPUser: path.Credentials.User}
		for i := range s.up {
			for _, addr := range s.up[i].Addrs {
				q.Access.Addrs = append(q.Access.Addrs, addr.Addr())
			}
		}
	}
	return q
}

// locate asks whoever named the portal of was again, about that target only. A
// portal that the administrator wrote down is never replaced by what the network says.
func (r *run) locate(ctx context.Context, initiator rootpath.Name, was login.Candidate) []login.Candidate {
	if !was.FromNetwork() {
		return nil
	}
	if was.Source == login.SourceDHCP {
		path, ok := r.network.AskRootPath(ctx, was.Target)
		if !ok {
			return nil
		}
		if was.Portal, was.PortGiven = path.Portal, path.PortGiven; was.Host != "" {
			return []login.Candidate{was}
		}
	}
	found, err := r.find(ctx, r.discoveryConfig(r.network.Uplinks()), discovery.Query{Initiator: initiator, Target: was.Target})
	if err != nil {
		r.log.Debugf("discovery: %v", err)
	}
	return complete(was, found)
}

// complete joins what was discovered with the rest of the path. Where the two
// disagree on the port, RFC 4173 section 6 allows trying both.
func complete(path login.Candidate, found []discovery.Candidate) []login.Candidate {
	var discovered, otherPort []login.Candidate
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

// discoveryConfig prefers the settings to DHCP, unless DHCP marks its scopes
// mandatory (RFC 2610 section 4). What the leases of several interfaces say is joined.
func (r *run) discoveryConfig(up []uplink.Uplink) discovery.Config {
	s := r.settings
	cfg := discovery.Config{Resolver: r.network.Resolver(), Log: r.log,
		Believe: func(agent netip.Addr) bool { return r.guard.Believes("discovery agent", agent) == nil },
		Accept:  func(c discovery.Candidate) bool { return r.guard.Portal(c.Portal, c.Target) == nil },
	}
	if r.ipsec != nil {
		cfg.ProtectISNS = r.ipsec.Protect
	}
	var offered, mandatory []string
	for _, u := range up {
		cfg.Interfaces = append(cfg.Interfaces, u.Name)
		if u.Lease == nil {
			continue
		}
		cfg.SLP.Agents = withAddrs(cfg.SLP.Agents, u.Lease.SLPAgents)
		cfg.ISNS = withAddrs(cfg.ISNS, u.Lease.ISNSServers)
		cfg.SLP.NoMulticast = cfg.SLP.NoMulticast || u.Lease.SLPAgentsMandatory
		cfg.SLP.AnyScope = cfg.SLP.AnyScope || u.Lease.SLPAnyScope && (u.Lease.SLPScopesMandatory || len(s.SLPScopes) == 0)
		for _, scope := range u.Lease.SLPScopes {
			if plain, err := slp.Unescape(scope); err == nil {
				scope = plain
			}
			if offered = with(offered, scope); u.Lease.SLPScopesMandatory {
				mandatory = with(mandatory, scope)
			}
		}
	}
	cfg.SLP.Agents = firstList(s.SLPAgents, cfg.SLP.Agents)
	cfg.SLP.Scopes = firstList(mandatory, s.SLPScopes, offered)
	cfg.SLP.AnyScope = cfg.SLP.AnyScope && mandatory == nil
	cfg.ISNS = firstList(s.ISNSServers, cfg.ISNS)
	return cfg
}

func with(list []string, item string) []string {
	if slices.Contains(list, item) {
		return list
	}
	return append(list, item)
}

func withAddrs(list []string, addrs []netip.Addr) []string {
	for _, addr := range addrs {
		list = with(list, addr.String())
	}
	return list
}

// firstList returns the first of lists that is not empty.
func firstList(lists ...[]string) []string {
	for _, list := range lists {
		if len(list) > 0 {
			return list
		}
	}
	return nil
}
