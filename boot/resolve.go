package boot

import (
	"context"
	"errors"
	"slices"

	"github.com/iscsiboot/iscsiboot/discovery"
	"github.com/iscsiboot/iscsiboot/internal/policy"
	"github.com/iscsiboot/iscsiboot/internal/settings"
	"github.com/iscsiboot/iscsiboot/internal/uplink"
	"github.com/iscsiboot/iscsiboot/rootpath"
)

const sourceDHCP = "dhcp"

// resolve makes one try at the candidates.
func (r *run) resolve(ctx context.Context) (*Resolution, error) {
	up, err := r.network(ctx)
	if err != nil {
		return nil, err
	}
	given, up, err := r.rootPaths(up)
	if err != nil {
		return nil, err
	}
	if first := given[0]; first.Host != "" && first.Source != sourceDHCP && len(up) > 1 {
		if link := interfaceTo(ctx, r.resolver(), first.Portal); link != nil {
			up = withFirst(up, link.Name)
		}
	}
	me, err := r.identify(up)
	if err != nil {
		return nil, err
	}
	var candidates []Candidate
	var discovered []discovery.Candidate
	var errs []error
	for _, path := range given {
		found := []Candidate{path}
		var err error
		if path.Host == "" {
			var answered search
			answered, err = r.discover(ctx, me, up, path)
			me, found, discovered = answered.me, complete(path, answered.found), append(discovered, answered.found...)
		}
		r.report.note("initiator: %s, from %s", me.name, me.source)
		if path.Host != "" && path.Target == "" {
			found, err = r.sendTargets(ctx, me.name, path, len(given) == 1)
		}
		if err != nil {
			errs = append(errs, err)
			continue
		}
		for _, c := range found {
			if err := r.admit(c); err != nil {
				errs = append(errs, &Error{Stage: stageDiscovery, ExitCode: exitAuth, Err: err, final: !c.hearsay()})
			} else {
				candidates = append(candidates, c)
			}
		}
	}
	if len(candidates) == 0 {
		return nil, summarise(errs)
	}
	for _, err := range errs {
		if !errors.Is(err, policy.ErrForbidden) { // the guard has said so
			r.report.note("%v", err)
		}
	}
	return &Resolution{Initiator: me.name, InitiatorSource: me.source, Candidates: slices.Concat(byTarget(candidates)...), Discovered: discovered}, nil
}

// rootPaths returns what the settings say or, failing that, DHCP. If neither
// does, it returns one blank path. An interface whose lease supplied a path
// moves to the front of up.
func (r *run) rootPaths(up []uplink.Uplink) ([]Candidate, []uplink.Uplink, error) {
	var given []Candidate
	add := func(path rootpath.Path, from settings.Source, source string, via ...uplink.Uplink) {
		r.report.note("root path: %v, from %s", path, source)
		path.Credentials = r.orLeased(r.settings.Login.CredentialsFor(path.Credentials, from), via)
		given = append(given, Candidate{path, source})
	}
	for i, path := range r.settings.Paths {
		from := r.settings.SourceOfPath(i)
		add(path, from, from.String(), up...)
	}
	if len(given) > 0 {
		return given, up, nil
	}
	var bad error
	for _, u := range up {
		for _, lease := range u.Leases() {
			path, err := rootpath.Parse(lease.RootPath)
			switch {
			case lease.RootPath == "":
			case !rootpath.Is(lease.RootPath):
				r.report.note("root path: the one from DHCP server %v is not for iSCSI; ignored", lease.Server)
			case err != nil && lease == u.Lease6:
				bad = final(stageSettings, exitSettings, "option 59 from DHCPv6 server %v: %w", lease.Server, err)
			case err != nil:
				bad = final(stageSettings, exitSettings, "the root path from DHCP server %v (option 17 or the boot file name): %w", lease.Server, err)
			default:
				if add(path, settings.Unset, sourceDHCP, u); len(given) == 1 {
					up = withFirst(up, u.Name)
				}
			}
		}
	}
	switch {
	case len(given) > 0:
		return given, up, nil
	case bad != nil:
		return nil, nil, bad
	}
	blank := rootpath.Path{Portal: rootpath.Portal{Port: rootpath.DefaultPort}, Credentials: r.orLeased(r.settings.Login.Credentials, up)}
	return []Candidate{{Path: blank}}, up, nil
}

// orLeased turns to iPXE's CHAP options in DHCP if nothing else names a user.
func (r *run) orLeased(given rootpath.Credentials, up []uplink.Uplink) rootpath.Credentials {
	for _, u := range up {
		if given.User != "" || u.Lease == nil || u.Lease.Credentials == (rootpath.Credentials{}) {
			continue
		}
		leased := u.Lease.Credentials
		if given.ReverseUser != "" {
			leased.ReverseUser, leased.ReverseSecret = given.ReverseUser, given.ReverseSecret
		}
		if err := leased.Check(); err != nil {
			r.report.note("warning: CHAP options 175.190 to 175.193 from DHCP server %v: %v; ignored", u.Lease.Server, err)
			continue
		}
		given = leased
	}
	return given
}

// byTarget groups candidates, keeping their order and dropping repeats.
func byTarget(candidates []Candidate) [][]Candidate {
	var groups [][]Candidate
	index := map[rootpath.Name]int{}
	for _, c := range candidates {
		name := c.Target.Fold()
		i, seen := index[name]
		if !seen {
			i, index[name], groups = len(groups), len(groups), append(groups, nil)
		}
		if !slices.ContainsFunc(groups[i], func(o Candidate) bool { return o.Portal == c.Portal && o.Netdev == c.Netdev }) {
			groups[i] = append(groups[i], c)
		}
	}
	return groups
}
