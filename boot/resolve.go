package boot

import (
	"context"
	"errors"
	"slices"

	"github.com/iscsiboot/iscsiboot/discovery"
	"github.com/iscsiboot/iscsiboot/internal/network"
	"github.com/iscsiboot/iscsiboot/internal/policy"
	"github.com/iscsiboot/iscsiboot/internal/session/login"
	"github.com/iscsiboot/iscsiboot/internal/stage"
)

// resolved is the outcome of the stages before the login.
type resolved struct {
	login.Targets
	discovered []discovery.Candidate
}

// resolve makes one try at the candidates.
func (r *run) resolve(ctx context.Context) (resolved, error) {
	up, err := r.network.Up(ctx)
	if err != nil {
		return resolved{}, err
	}
	given, up, err := r.rootPaths(up)
	if err != nil {
		return resolved{}, err
	}
	if first := given[0]; first.Host != "" && first.Source != login.SourceDHCP && len(up) > 1 {
		if link := network.InterfaceTo(ctx, r.network.Resolver(), first.Portal); link != nil {
			up = withFirst(up, link.Name)
		}
	}
	me, err := r.identify(up)
	if err != nil {
		return resolved{}, err
	}
	var candidates []login.Candidate
	var discovered []discovery.Candidate
	var errs []error
	outranked := false
	for _, path := range given {
		found := []login.Candidate{path}
		var err error
		if path.Host == "" {
			var answered search
			answered, err = r.discover(ctx, me, up, path)
			me, found, discovered = answered.me, complete(path, answered.found), append(discovered, answered.found...)
		}
		r.report.Note("initiator: %s, from %s", me.name, me.source)
		if path.Host != "" && path.Target == "" {
			found, err = r.sendTargets(ctx, me.name, path, len(given) == 1)
		}
		if err != nil {
			errs, outranked = append(errs, err), outranked || candidates == nil && !stage.AsError(err).Final
			continue
		}
		for _, c := range found {
			if err := r.sessions.Login.Admit(c); err != nil {
				errs = append(errs, &stage.Error{Stage: stage.Discovery, ExitCode: stage.ExitAuth, Err: err, Final: !c.FromNetwork()})
			} else {
				candidates = append(candidates, c)
			}
		}
	}
	if len(candidates) == 0 {
		return resolved{}, stage.Summarise(errs)
	}
	for _, err := range errs {
		if !errors.Is(err, policy.ErrForbidden) { // the guard has said so
			r.report.Note("%v", err)
		}
	}
	return resolved{login.Targets{Initiator: me.name, InitiatorSource: me.source, Outranked: outranked,
		Candidates: slices.Concat(login.ByTarget(candidates)...)}, discovered}, nil
}
