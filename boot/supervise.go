package boot

import (
	"context"
	"sync"

	"github.com/iscsiboot/iscsiboot/internal/backoff"
	"github.com/iscsiboot/iscsiboot/internal/kernel"
	"github.com/iscsiboot/iscsiboot/internal/lease"
	"github.com/iscsiboot/iscsiboot/internal/supervisor"
	"github.com/iscsiboot/iscsiboot/rootpath"
)

// NeedsSupervisor reports whether [Disk.Supervise] has anything to do. It has
// not with iscsiboot.supervise=0, or if the sessions were somebody else's already.
func (d *Disk) NeedsSupervisor() bool { return len(d.paths) > 0 && d.run.settings.Supervise }

// Supervise keeps the sessions alive until they are all detached, or ctx ends.
// It reconnects them, follows a target that moves, brings up missing paths, and
// leaves a session to iscsid once that has adopted it. Meanwhile it renews the
// leases that iscsiboot applied.
//
// The process should call [Harden], and have no file on the disks.
func (d *Disk) Supervise(ctx context.Context, log func(verbose bool, line string)) error {
	if !d.NeedsSupervisor() {
		return nil
	}
	k, err := kernel.Connect()
	if err != nil {
		return final(stageKernel, exitKernel, "%w", err)
	}
	defer k.Close()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	d.run.log = withVerbosity(log, d.run.settings.Verbose)
	d.run.guard.LogTo(d.run.log)
	if h := d.run.ipsec; h != nil {
		h.LogTo(d.run.log)
		defer func() {
			if ctx.Err() == nil { // otherwise the sessions are still there
				h.Close()
			}
		}()
	}
	r := d.run.quietly()
	var taken []rootpath.Portal
	for _, p := range d.paths {
		if p.record.Multipath {
			taken = append(taken, p.portals[0].Portal)
		}
	}
	spares := r.networkForSpares(ctx, d.paths)
	spares.run = d.run
	defer d.run.keepLeases(ctx)()
	var all sync.WaitGroup
	for _, p := range d.paths {
		p.run = r
		keeper := &keeper{path: p, kernel: k, log: d.run.log, given: p.portals, taken: taken, spares: spares,
			searchDelay: backoff.Backoff{First: searchAfter, Max: longestSearch}}
		all.Go(func() {
			(&supervisor.Path{Kernel: k, Record: p.record, Connect: keeper.connect, Log: d.run.log}).Keep(ctx)
		})
	}
	all.Wait()
	return nil
}

// Harden fits the process for [Disk.Supervise] when memory is short: its pages
// are locked, its heap is kept small, and the OOM killer passes it by. Call it
// while no goroutine waits for a disk. It does what it can, and reports the rest.
func Harden() error { return supervisor.Harden() }

// keepLeases renews the host's leases in the background until stop is called.
func (r *run) keepLeases(ctx context.Context) (stop func()) {
	ctx, cancel := context.WithCancel(ctx)
	var running sync.WaitGroup
	running.Go(func() {
		if err := lease.Keep(ctx, r.dhcpTrust(false), r.log); ctx.Err() == nil {
			r.log.Infof("warning: network: nothing renews the leases: %v", err)
		}
	})
	return func() { cancel(); running.Wait() }
}
