package boot

import (
	"context"
	"fmt"
	"slices"
	"sync"

	"github.com/iscsiboot/iscsiboot/internal/kernel"
	"github.com/iscsiboot/iscsiboot/internal/sessions"
	"github.com/iscsiboot/iscsiboot/internal/supervisor"
	"github.com/iscsiboot/iscsiboot/rootpath"
)

// Disk is an attached target.
type Disk struct {
	Resolution
	// Device is the LUN that the root path names, such as /dev/sda. It may be
	// empty when root= names a file system, which can be on any of Devices.
	Device string
	// Devices are all the disks of the first session. Their partitions are known.
	Devices []string
	// Sessions are the numbers under /sys/class/iscsi_session.
	Sessions []int

	// run and paths are what [Disk.Supervise] carries on with.
	run   *run
	paths []*path
	// will is for another process. heir says that this is that one, and has no paths yet.
	will *legacy
	heir bool
}

// attacher is the second half of the pipeline: login, kernel, disk.
type attacher struct {
	*run
	// kernel waits for the drivers, which load while the network comes up.
	kernel func() (*kernel.Initiator, error)
	direct bool
	disk   Disk
	// orphans outlast a try, since a fence counts from the first.
	orphans map[int]*path
}

// Attach runs the whole pipeline and returns once the disk can be used. If the
// session exists already, it is found and not made again. A failure leaves no
// new session in the kernel. The error is an [*Error].
//
// The kernel never reconnects: call [Disk.Supervise] next, or set
// iscsiboot.supervise=0.
func Attach(ctx context.Context, cfg Config) (*Disk, error) {
	r, ctx, err := start(ctx, cfg)
	if err != nil {
		return nil, err
	}
	defer r.close()
	if r.ipsec != nil && !r.settings.Supervise {
		return nil, final(stageSettings, exitSettings, "IPsec needs a process that renews its keys; leave out iscsiboot.supervise=0")
	}
	a := &attacher{run: r, direct: cfg.Direct, orphans: map[int]*path{}, kernel: sync.OnceValues(func() (*kernel.Initiator, error) {
		k, err := kernel.Open(ctx)
		if err != nil {
			return nil, final(stageKernel, exitKernel, "%w", err)
		}
		return k, nil
	})}
	go a.kernel() //nolint:errcheck // the next call returns the same error
	defer func() {
		if k, err := a.kernel(); err == nil {
			_ = k.Close()
		}
	}()

	resolve := r.resolve
	if resolution := a.remembered(); resolution != nil {
		resolve = func(context.Context) (*Resolution, error) { return resolution, nil }
	}
	resolution, err := r.retry(ctx, resolve, a.attach)
	if err != nil {
		for _, p := range a.orphans {
			p.kept.Release()
		}
		return nil, err
	}
	a.handOver(ctx, resolution)
	a.disk.Resolution, a.disk.run = *resolution, r
	r.keepIPsec = len(a.disk.paths) > 0
	if a.disk.NeedsSupervisor() {
		a.disk.bequeath()
	}
	return &a.disk, nil
}

// request sums up the settings that decide the target.
func (r *run) request() string {
	request := fmt.Sprint(r.settings.Initiator.Fold(), r.settings.Interfaces, r.settings.Paths)
	if r.ipsec != nil {
		request += protectedMark
	}
	return request
}

// remembered returns what an earlier call with the same settings resolved, if
// its session stands and needs nothing of us, so that a server that has gone
// down since does not matter.
func (a *attacher) remembered() *Resolution {
	for _, s := range sessions.List() {
		if s.ID == 0 || s.Record == nil || s.Record.Request != a.request() ||
			!s.Record.Supervised() && (a.settings.Supervise || !s.LoggedIn()) {
			continue
		}
		resolution := &Resolution{Initiator: s.Record.Initiator, InitiatorSource: s.Record.InitiatorSource}
		for _, c := range s.Record.Candidates {
			if path, err := rootpath.Parse(c.Path); err == nil {
				resolution.Candidates = append(resolution.Candidates, Candidate{path, c.Source})
			}
		}
		if len(resolution.Candidates) > 0 {
			return resolution
		}
	}
	return nil
}

func (a *attacher) attach(ctx context.Context, resolution *Resolution) error {
	a.report.enter(stageKernel, "the iSCSI drivers, or another iscsiboot to finish")
	k, err := a.kernel()
	if err != nil {
		return err
	}
	unlock, err := sessions.Lock(ctx)
	if err != nil {
		return final(stageKernel, exitOther, "%w", err)
	}
	defer unlock()

	a.disk = Disk{}
	if found := existing(resolution); len(found) > 0 {
		err = a.resume(ctx, k, resolution, found)
	} else {
		err = a.eachTarget(ctx, resolution, func(req loginRequest, portals []Candidate) error {
			p := a.newPath(resolution, portals, a.multipath(resolution) && !a.direct)
			if err := p.establish(ctx, k, req); err != nil {
				return err
			}
			a.disk.Device, a.disk.Devices, a.disk.Sessions, a.disk.paths = p.device, p.devices, []int{p.record.Session}, []*path{p}
			return nil
		})
	}
	if err != nil {
		return err
	}
	a.addPaths(ctx, k, resolution)
	for _, p := range a.disk.paths {
		if err := p.record.Save(); err != nil {
			a.log.Infof("warning: status and detach will not know the path to %s as ours: %v", p.record.Target, err)
		}
	}
	return nil
}

// existing finds the sessions, ours or iscsid's, to the candidates.
func existing(resolution *Resolution) []sessions.Session {
	var found []sessions.Session
	all := sessions.List()
	for _, portals := range byTarget(resolution.Candidates) {
		for _, s := range all {
			if s.ID != 0 && s.Target.Equal(portals[0].Target) && s.Initiator.Equal(resolution.Initiator) {
				found = append(found, s)
			}
		}
	}
	return found
}

// resume makes use of sessions that exist, and takes charge of those that an
// earlier iscsiboot has left without a supervisor.
func (a *attacher) resume(ctx context.Context, k *kernel.Initiator, resolution *Resolution, found []sessions.Session) error {
	chosen := max(0, slices.IndexFunc(found, func(s sessions.Session) bool { return s.LoggedIn() }))
	for i, s := range found {
		if err := a.protectExisting(ctx, s); err != nil {
			return err
		}
		portals := slices.DeleteFunc(slices.Clone(resolution.Candidates), func(c Candidate) bool { return !c.Target.Equal(s.Target) })
		p := a.pathOf(&sessions.Record{}, portals) // enough to find the disks of another's session
		orphan := s.Record != nil && !s.Record.Supervised()
		if orphan {
			if a.orphans[s.ID] == nil {
				a.orphans[s.ID] = a.inherit(s.Record, portals)
			}
			p = a.orphans[s.ID]
			a.disk.paths = append(a.disk.paths, p)
		}
		a.disk.Sessions = append(a.disk.Sessions, s.ID)
		if i != chosen {
			continue
		}
		session := k.Session(s.ID)
		switch {
		case session.Health() == nil:
			a.report.done("session %d to %s exists already", s.ID, s.Target)
		case !orphan || s.Record.Adopted():
			return passing(stageLogin, exitLogin, "session %d to %s at %v exists, and waits for a new connection; see iscsiboot status", s.ID, s.Target, s.Portal)
		default:
			if err := p.revive(ctx, session, resolution.Initiator); err != nil {
				return err
			}
		}
		if err := p.findDisks(ctx, session, portals[0]); err != nil {
			return err
		}
		a.disk.Device, a.disk.Devices = p.device, p.devices
	}
	return nil
}

// revive reconnects a session that has no supervisor.
func (p *path) revive(ctx context.Context, s *kernel.Session, initiator rootpath.Name) error {
	p.report.enter(stageLogin, "%s", describe(p.portals))
	if err := p.kept.Stop(s); err != nil {
		return passing(stageKernel, exitKernel, "%w", err)
	}
	if info, err := kernel.Describe(s.ID); err == nil {
		if named, _, err := chooseLUN(p.portals[0].Path, scsiUnits(info.Units)); err == nil {
			p.kept.LUN = &named.LUN
		}
	}
	where, err := p.reconnect(ctx, s, loginRequest{initiator: initiator, lastResort: true})
	if err != nil {
		// iscsiboot accept has to know what was found.
		found := *p.record
		found.Supervisor, found.Problem, found.Blocks = "", err.Error(), supervisor.BlocksOf(err)
		_ = found.Save()
		return err
	}
	p.record.Reconnects++
	p.report.done("session %d is up again at %v", s.ID, where)
	return nil
}
