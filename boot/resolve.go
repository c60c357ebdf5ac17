package boot

import (
	"context"
	"slices"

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
	var errs []error
	for _, path := range given {
		found := []Candidate{path}
		var err error
		if path.Host == "" {
			me, found, err = r.discover(ctx, me, up, path)
		}
		r.report.note("initiator: %s, from %s", me.name, me.source)
		if path.Host != "" && path.Target == "" {
			found, err = r.sendTargets(ctx, me.name, path, len(given) == 1)
		}
		if err != nil {
			errs = append(errs, err)
			continue
		}
		candidates = append(candidates, found...)
	}
	if len(candidates) == 0 {
		return nil, summarise(errs)
	}
	for _, err := range errs {
		r.report.note("%v", err)
	}
	return &Resolution{Initiator: me.name, InitiatorSource: me.source, Candidates: slices.Concat(byTarget(candidates)...)}, nil
}

// rootPaths returns what the settings say or, failing that, DHCP. If neither
// does, it returns one blank path. An interface whose lease supplied a path
// moves to the front of up.
func (r *run) rootPaths(up []uplink.Uplink) ([]Candidate, []uplink.Uplink, error) {
	var given []Candidate
	add := func(path rootpath.Path, from settings.Source, source string) {
		r.report.note("root path: %v, from %s", path, source)
		path.Credentials = r.settings.Login.CredentialsFor(path.Credentials, from)
		given = append(given, Candidate{path, source})
	}
	for i, path := range r.settings.Paths {
		from := r.settings.SourceOfPath(i)
		add(path, from, from.String())
	}
	if len(given) > 0 {
		return given, up, nil
	}
	var bad error
	for _, u := range up {
		if u.Lease == nil || u.Lease.RootPath == "" {
			continue
		}
		path, err := rootpath.Parse(u.Lease.RootPath)
		switch {
		case !rootpath.Is(u.Lease.RootPath):
			r.report.note("root path: the one from DHCP server %v is not for iSCSI; ignored", u.Lease.Server)
		case err != nil:
			bad = final(stageSettings, exitSettings, "option 17 from DHCP server %v: %w", u.Lease.Server, err)
		default:
			if add(path, settings.Unset, sourceDHCP); len(given) == 1 {
				up = withFirst(up, u.Name)
			}
		}
	}
	switch {
	case len(given) > 0:
		return given, up, nil
	case bad != nil:
		return nil, nil, bad
	}
	blank := rootpath.Path{Portal: rootpath.Portal{Port: rootpath.DefaultPort}, Credentials: r.settings.Login.Credentials}
	return []Candidate{{Path: blank}}, up, nil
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
