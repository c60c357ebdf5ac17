package boot

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/iscsiboot/iscsiboot/internal/network"
	"github.com/iscsiboot/iscsiboot/internal/progress"
	"github.com/iscsiboot/iscsiboot/internal/session/login"
	"github.com/iscsiboot/iscsiboot/internal/stage"
	"github.com/iscsiboot/iscsiboot/internal/stage/cause"
	"github.com/iscsiboot/iscsiboot/rootpath"
)

const (
	// lookPatience is all that finding a cause may add to a failure.
	lookPatience = 1800 * time.Millisecond
	// lookLasts is how long a finding stands for the same failure of later tries.
	lookLasts = 30 * time.Second
)

// look is the last closer look at a failure.
type look struct {
	failure string
	portal  rootpath.Portal
	at      time.Time
	found   *cause.Error
}

// diagnose replaces the suspects in a failure with the cause, if it can find that. It talks only
// to the portal that failed, and in the way that a login does.
func (r *run) diagnose(ctx context.Context, failure *stage.Error) *stage.Error {
	f, ok := errors.AsType[*login.Failure](failure.Err)
	if !ok || errors.Is(ctx.Err(), context.Canceled) {
		return failure
	}
	if l := &r.lastLook; l.failure != f.Error() || time.Since(l.at) > lookLasts {
		// The timeout has ended the boot, and not the wish to know why.
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), lookPatience)
		defer cancel()
		ctx, cancel = r.network.UntilChange(ctx)
		defer cancel()
		found := r.lookAt(ctx, f)
		// Routers ration their ICMP errors, so silence after one is no news.
		if found != nil && found.Code == cause.LostBeyondRouter && l.found != nil && l.found.Code == cause.RouterRefuses && l.portal == f.Candidate.Portal {
			found = l.found
		} else if found != nil {
			found = found.Instead(f.Err)
		}
		*l = look{f.Error(), f.Candidate.Portal, time.Now(), found}
	}
	if r.lastLook.found == nil {
		return failure
	}
	better := *failure
	better.Err = &login.Failure{Initiator: f.Initiator, Candidate: f.Candidate, Err: r.lastLook.found}
	return &better
}

// lookAt returns nil if it learns nothing.
func (r *run) lookAt(ctx context.Context, f *login.Failure) *cause.Error {
	if unreached, ok := errors.AsType[*network.Unreached](f.Err); ok {
		if found := r.network.Diagnose(ctx, unreached); found != nil || unreached.Portal != f.Candidate.Portal {
			return found
		}
	}
	switch code := cause.Of(f.Err); code {
	case cause.TargetUnknown, cause.TargetUnavailable: // LIO gives the second for a name that it does not know
		return r.lookAtTargets(ctx, f, code)
	case cause.TargetStalls:
		if found := r.lookAtMTU(ctx, f); found != nil {
			return found
		}
		fallthrough
	case cause.PortClosed, cause.NotISCSI, cause.TargetHangsUp:
		return r.lookAtUsualPort(ctx, f)
	}
	return nil
}

func (r *run) lookAtMTU(ctx context.Context, f *login.Failure) *cause.Error {
	socket, err := r.sessions.Login.Dial(ctx, login.Request{Initiator: f.Initiator}, f.Candidate.Portal, f.Candidate.Netdev)
	if err != nil {
		return nil
	}
	defer socket.Close()
	_, err = r.network.PathMTU(ctx, socket)
	found, _ := errors.AsType[*cause.Error](err)
	return found
}

// lookAtUsualPort is for another port, at which no target answers.
func (r *run) lookAtUsualPort(ctx context.Context, f *login.Failure) *cause.Error {
	given, usual := f.Candidate.Portal, rootpath.Portal{Host: f.Candidate.Host, Port: rootpath.DefaultPort}
	if given == usual {
		return nil
	}
	seen := cause.Describe(f.Err, cause.Other)
	socket, err := r.sessions.Login.Dial(ctx, login.Request{Initiator: f.Initiator}, usual, f.Candidate.Netdev)
	if err != nil {
		return cause.Errorf(seen.Code, "%v; iSCSI's usual port is %d, which does not answer either", f.Err, usual.Port)
	}
	defer socket.Close()
	return cause.Errorf(cause.WrongPort, "no target answers at port %d, but port %d is open; write iSCSI's usual port, %[2]d, in place of %[1]d; %[3]s",
		given.Port, usual.Port, seen.What)
}

// lookAtTargets tells a slip from an access list, as far as a server lets on: tgt gives one answer to both.
func (r *run) lookAtTargets(ctx context.Context, f *login.Failure, code cause.Code) *cause.Error {
	// A name that is further off than a swap of two letters is another name.
	const maxSlips, maxName = 2, 223
	wanted := f.Candidate.Target
	if wanted == "" {
		return nil
	}
	asking := f.Candidate
	asking.Source = "" // a refusal of this question must not put the portal in quarantine
	targets, err := r.quietly().sessions.Login.SendTargets(ctx, login.Request{Initiator: f.Initiator}, asking)
	if err != nil || code == cause.TargetUnavailable && len(targets) == 0 {
		return nil
	} else if len(targets) == 0 {
		return login.NoneShown(f.Candidate.Portal, f.Initiator)
	}
	slips := map[string]int{}
	for _, t := range targets[:min(len(targets), 1000)] {
		slips[string(t.Name)] = cause.Slips(fmt.Sprintf("%.*s", maxName, wanted.Fold()), fmt.Sprintf("%.*s", maxName, t.Name.Fold()))
	}
	names := slices.SortedFunc(maps.Keys(slips), func(a, b string) int { return cmp.Or(slips[a]-slips[b], strings.Compare(a, b)) })
	shown := strings.Join(progress.Abridge(names, 5), ", ")
	switch nearest := names[0]; {
	case slips[nearest] == 0 && code == cause.TargetUnavailable:
		return nil
	case slips[nearest] == 0:
		return cause.Errorf(cause.InitiatorRefused, "the server lists the target, but not for a login of ours; add %s to the target's access list", f.Initiator)
	case slips[nearest] <= maxSlips:
		return cause.Errorf(cause.TargetMisspelt, "there is no target %s; write %s; if the name is right, the target's access list lacks this host; the server shows %s", wanted, nearest, shown)
	}
	return cause.Errorf(cause.TargetUnknown, "the server does not show %s; add %s to its access list, or name another; the server shows %s", wanted, f.Initiator, shown)
}
