package boot

import (
	"context"
	"net/netip"
	"slices"

	"github.com/iscsiboot/iscsiboot/internal/progress"
	"github.com/iscsiboot/iscsiboot/internal/session/login"
	"github.com/iscsiboot/iscsiboot/internal/stage"
	"github.com/iscsiboot/iscsiboot/internal/stage/cause"
	"github.com/iscsiboot/iscsiboot/rootpath"
)

// sendTargets fills in a path that names a server and no target.
func (r *run) sendTargets(ctx context.Context, initiator rootpath.Name, path login.Candidate, alone bool) ([]login.Candidate, error) {
	r.report.Enter(stage.Discovery, "the list of targets at %v", path.Portal)
	targets, err := r.sessions.Login.SendTargets(ctx, login.Request{Initiator: initiator, LastResort: alone}, path)
	if err != nil {
		return nil, err
	}
	var candidates []login.Candidate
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
	switch groups := login.ByTarget(candidates); len(groups) {
	case 0:
		return nil, stage.Transient(stage.Discovery, stage.ExitNoTarget, "%w", login.NoneShown(path.Portal, initiator))
	case 1:
		r.report.Done("SendTargets: %s", login.Describe(groups[0]))
		return groups[0], nil
	default:
		example := path.Path
		example.Target = groups[0][0].Target
		return nil, stage.Final(stage.Discovery, stage.ExitNoTarget, "%w", cause.Errorf(cause.SeveralTargets,
			"%v has %d targets; name one in the root path, as in %v; they are %s", path.Portal, len(groups), example, listTargets(groups)))
	}
}

func listTargets(groups [][]login.Candidate) string {
	var names []string
	for _, g := range groups {
		names = append(names, string(g[0].Target))
	}
	slices.Sort(names)
	return progress.List(names)
}
