package boot

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/iscsiboot/iscsiboot/internal/kernel"
	"github.com/iscsiboot/iscsiboot/internal/rundir"
	"github.com/iscsiboot/iscsiboot/internal/sessions"
	"github.com/iscsiboot/iscsiboot/internal/supervisor"
	"github.com/iscsiboot/iscsiboot/rootpath"
)

// spareDialPatience is all that a dead spare path may cost an attach.
const spareDialPatience = time.Second

// path is one kernel session, made or yet to be made, with the portals that it
// may use: all of the target's if it is the only one, and one under multipath.
type path struct {
	*run
	record  *sessions.Record
	kept    *supervisor.Path
	portals []Candidate
	// first is the path that a further one is beside.
	first *path

	// device is the disk that the root path names, if any.
	device  string
	devices []string
}

func (r *run) newPath(resolution *Resolution, portals []Candidate, multipath bool) *path {
	record := &sessions.Record{Target: portals[0].Target, Portal: portals[0].Portal.String(), Multipath: multipath, Hidden: r.proxied(),
		Request: r.request(), Initiator: resolution.Initiator, InitiatorSource: resolution.InitiatorSource}
	for _, c := range resolution.Candidates {
		record.Candidates = append(record.Candidates, sessions.Candidate{Path: c.String(), Source: c.Source})
	}
	if r.settings.Supervise {
		record.Supervisor = rundir.Self()
	}
	return r.pathOf(record, portals)
}

func (r *run) pathOf(record *sessions.Record, portals []Candidate) *path {
	kept := supervisor.NewPath(record, r.settings.Login.Tuning, r.settings.Failover)
	kept.Log = r.log
	return &path{run: r, record: record, kept: kept, portals: portals}
}

// inherit carries on with the record of a supervisor that is gone.
func (r *run) inherit(record *sessions.Record, portals []Candidate) *path {
	if record.Supervisor, record.Problem, record.Blocks = "", "", nil; r.settings.Supervise {
		record.Supervisor = rundir.Self()
	}
	p := r.pathOf(record, portals)
	if i := slices.IndexFunc(p.portals, p.madeFor); i >= 0 && record.Multipath {
		p.portals = p.portals[i : i+1]
	}
	return p
}

func (p *path) madeFor(c Candidate) bool {
	return c.Target.Equal(p.record.Target) && c.Portal.String() == p.record.Portal
}

// named reports whether the administrator asked for the target by name.
func (r *run) named(target rootpath.Name) bool {
	return slices.ContainsFunc(r.settings.Paths, func(p rootpath.Path) bool { return p.Target.Equal(target) })
}

// severalPaths reports whether every candidate is to have a session, and not
// just one of them.
func (r *run) severalPaths() bool { return r.settings.Multipath || len(r.settings.Paths) > 1 }

// multipath reports whether a disk may appear on several sessions. Arrays may
// give each port its own target name, so firmware's word is taken for it; two
// netroot= with different targets are just two disks.
func (r *run) multipath(resolution *Resolution) bool {
	groups := byTarget(resolution.Candidates)
	return r.severalPaths() && len(resolution.Candidates) > 1 &&
		(r.settings.Multipath || len(groups) < len(resolution.Candidates) || resolution.Candidates[0].Source == "ibft")
}

// addPaths gives each further candidate a path, and tries them all once. The
// supervisor goes on with those that fail.
func (a *attacher) addPaths(ctx context.Context, k *kernel.Initiator, resolution *Resolution) {
	if !a.severalPaths() || len(a.disk.paths) == 0 {
		return
	}
	first := a.disk.paths[0].record.Target
	var added []*path
	for _, c := range resolution.Candidates {
		// Other targets on the boot list are alternatives, not paths.
		wanted := c.Target.Equal(first) || a.named(c.Target) || c.Source == "sendtargets"
		if wanted && !slices.ContainsFunc(a.disk.paths, func(p *path) bool { return p.madeFor(c) }) {
			p := a.quietly().newPath(resolution, []Candidate{c}, a.multipath(resolution))
			p.first, added = a.disk.paths[0], append(added, p)
		}
	}
	if !a.direct || !a.settings.Supervise {
		a.report.enter(stageLogin, "%s", count(len(added), "further path"))
		var all sync.WaitGroup
		for _, p := range added {
			all.Go(func() {
				if err := p.establish(ctx, k, loginRequest{initiator: resolution.Initiator, dialPatience: spareDialPatience}); err != nil {
					a.log.Infof("warning: a further path is not up: %v", err)
				} else {
					a.log.Infof("login: session %d is a further path, to %s", p.record.Session, describe(p.portals))
				}
			})
		}
		all.Wait()
	}
	for _, p := range added {
		if p.record.Session != 0 {
			a.disk.Sessions = append(a.disk.Sessions, p.record.Session)
		}
		if p.record.Session != 0 || a.settings.Supervise {
			a.disk.paths = append(a.disk.paths, p)
		}
	}
}

// prefer makes the portal that worked the first to try next time.
func (p *path) prefer(used Candidate, portal rootpath.Portal) {
	moved := used
	moved.Portal = portal
	// Addresses from earlier look-ups and redirects must not pile up.
	const mostPortals = 64
	p.portals = byTarget(append([]Candidate{moved}, p.portals[:min(len(p.portals), mostPortals)]...))[0]
}
