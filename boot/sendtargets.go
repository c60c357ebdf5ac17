package boot

import (
	"context"
	"net/netip"
	"slices"

	"github.com/iscsiboot/iscsiboot/internal/iscsi"
	"github.com/iscsiboot/iscsiboot/rootpath"
)

// sendTargets fills in a path that names a server and no target.
func (r *run) sendTargets(ctx context.Context, initiator rootpath.Name, path Candidate, alone bool) ([]Candidate, error) {
	r.report.enter(stageDiscovery, "the list of targets at %v", path.Portal)
	asking := path
	if special := r.settings.Login.Discovery; special.User != "" {
		asking.Credentials = special
	}
	req := loginRequest{initiator: initiator, lastResort: alone}
	c, err := r.login(ctx, req, asking, randomISID)
	if err != nil && asError(err).ExitCode == exitAuth && asking.Credentials.ReverseUser == "" &&
		asking.Credentials.User != "" && r.settings.Login.Discovery.User == "" {
		// The credentials are meant for the target, and discovery may be open
		// and know nothing of them.
		asking.Credentials = rootpath.Credentials{}
		if open, openErr := r.login(ctx, req, asking, randomISID); openErr == nil {
			c, err = open, nil
		}
	}
	if err != nil {
		return nil, err
	}
	client := iscsi.NewClient(c.Conn, c.session)
	targets, err := client.SendTargets(ctx)
	r.logout(ctx, client)
	if err != nil {
		return nil, loginError(initiator, asking, err)
	}
	var candidates []Candidate
	for _, t := range targets {
		// Behind a port redirector (RFC 3721 appendix B.1) only the portal that
		// answered can be reached, so that comes first.
		for _, portal := range append([]rootpath.Portal{path.Portal}, t.Portals...) {
			if addr, err := netip.ParseAddr(portal.Host); err == nil && portal != path.Portal && !addr.IsGlobalUnicast() {
				continue // a wildcard, loopback or link-local address means nothing here
			}
			found := path
			found.Portal, found.Target, found.Source = portal, t.Name, "sendtargets"
			candidates = append(candidates, found)
		}
	}
	switch groups := byTarget(candidates); len(groups) {
	case 0:
		return nil, passing(stageDiscovery, exitNoTarget, "%v shows %s no target; check the targets' access lists", path.Portal, initiator)
	case 1:
		r.report.done("SendTargets: %s", describe(groups[0]))
		return groups[0], nil
	default:
		example := path.Path
		example.Target = groups[0][0].Target
		return nil, final(stageDiscovery, exitNoTarget, "%v has %d targets; name one in the root path, as in %v; they are %s",
			path.Portal, len(groups), example, listTargets(groups))
	}
}

func listTargets(groups [][]Candidate) string {
	var names []string
	for _, g := range groups {
		names = append(names, string(g[0].Target))
	}
	slices.Sort(names)
	return listed(names)
}
