package boot

import (
	"context"
	"fmt"
	"slices"
	"sync"

	"github.com/iscsiboot/iscsiboot/internal/kernel"
	"github.com/iscsiboot/iscsiboot/internal/sessions"
	"github.com/iscsiboot/iscsiboot/rootpath"
)

// Disk is an attached target.
type Disk struct {
	Resolution
	// Device is the LUN that the root path names, such as /dev/sda. It may be
	// empty when root= names a file system, which can be on any of Devices.
	Device string
	// Devices are all the disks of the sessions. Their partitions are known.
	Devices []string
	// Sessions are the numbers under /sys/class/iscsi_session.
	Sessions []int
}

// attacher is the second half of the pipeline: login, kernel, disk.
type attacher struct {
	*run
	// kernel waits for the drivers, which load while the network comes up.
	kernel func() (*kernel.Initiator, error)
	disk   Disk
}

// Attach runs the whole pipeline and returns once the disk can be used. If the
// session exists already, it is found and not made again. A failure leaves no
// new session in the kernel. The error is an [*Error].
func Attach(ctx context.Context, cfg Config) (*Disk, error) {
	r, ctx, err := start(ctx, cfg)
	if err != nil {
		return nil, err
	}
	defer r.close()
	a := &attacher{run: r, kernel: sync.OnceValues(func() (*kernel.Initiator, error) {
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

	resolution := a.remembered()
	if resolution != nil {
		err = a.attach(ctx, resolution)
		resolution.Timings = r.report.timings()
	} else {
		resolution, err = r.retry(ctx, a.attach)
	}
	if err != nil {
		return nil, err
	}
	a.disk.Resolution = *resolution
	return &a.disk, nil
}

// request sums up the settings that decide the target.
func (r *run) request() string {
	return fmt.Sprint(r.settings.Initiator.Fold(), r.settings.Interfaces, r.settings.Paths)
}

// remembered returns what an earlier call with the same settings resolved, if
// its session still stands, so that a server that is down since does not matter.
func (a *attacher) remembered() *Resolution {
	for _, s := range sessions.List() {
		if s.Record == nil || s.Record.Request != a.request() {
			continue
		}
		resolution := &Resolution{Initiator: s.Record.Initiator, InitiatorSource: s.Record.InitiatorSource}
		for _, c := range s.Record.Candidates {
			if path, err := rootpath.Parse(c.Path); err == nil {
				resolution.Candidates = append(resolution.Candidates, Candidate{path, c.Source})
			}
		}
		if _, _, found := existing(resolution); found {
			return resolution
		}
	}
	return nil
}

// existing finds a session, ours or iscsid's, to one of the candidates.
func existing(resolution *Resolution) (kernel.Info, Candidate, bool) {
	all := kernel.Sessions()
	for _, c := range resolution.Candidates {
		if i := slices.IndexFunc(all, func(s kernel.Info) bool {
			return s.Target.Equal(c.Target) && s.Initiator.Equal(resolution.Initiator)
		}); i >= 0 {
			return all[i], c, true
		}
	}
	return kernel.Info{}, Candidate{}, false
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

	if info, c, found := existing(resolution); found {
		if !info.LoggedIn() {
			return final(stageLogin, exitLogin, "session %d to %s at %v exists, but its connection is down; detach it first", info.ID, info.Target, info.Portal)
		}
		a.report.done("session %d to %s exists already", info.ID, info.Target)
		return a.findDisks(ctx, k.Session(info.ID), c)
	}
	return a.eachTarget(ctx, resolution, func(req loginRequest, portals []Candidate) error {
		session, c, err := a.establish(ctx, k, req, portals)
		if err != nil {
			return err
		}
		if err := a.findDisks(ctx, session, c); err != nil {
			a.abandon(ctx, session)
			return err
		}
		if err := sessions.Save(session.ID, a.record(resolution, c)); err != nil {
			a.log.Infof("warning: status and detach will not know session %d as ours: %v", session.ID, err)
		}
		return nil
	})
}

func (a *attacher) record(resolution *Resolution, used Candidate) sessions.Record {
	record := sessions.Record{Request: a.request(), Target: used.Target, Device: a.disk.Device,
		Initiator: resolution.Initiator, InitiatorSource: resolution.InitiatorSource}
	for _, c := range resolution.Candidates {
		record.Candidates = append(record.Candidates, sessions.Candidate{Path: c.String(), Source: c.Source})
	}
	return record
}
