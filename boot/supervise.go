package boot

import (
	"context"
	"sync"

	"github.com/iscsiboot/iscsiboot/internal/backoff"
	"github.com/iscsiboot/iscsiboot/internal/kernel"
	"github.com/iscsiboot/iscsiboot/internal/lease"
	"github.com/iscsiboot/iscsiboot/internal/rundir"
	"github.com/iscsiboot/iscsiboot/internal/supervisor"
	"github.com/iscsiboot/iscsiboot/rootpath"
)

// NeedsSupervisor reports whether [Disk.Supervise] has anything to do. It has
// not with iscsiboot.supervise=0, or if the sessions were somebody else's already.
func (d *Disk) NeedsSupervisor() bool { return d.heir || len(d.paths) > 0 && d.run.settings.Supervise }

// Supervise keeps the sessions alive until they are all detached, or ctx ends.
// It reconnects them, follows a target that moves, brings up missing paths, and
// leaves a session to iscsid once that has adopted it. Meanwhile it renews the
// leases that iscsiboot applied.
//
// If the host is asked to go down while a session is, it fails that session's I/O
// after a minute, and finishes the shutdown if the root is lost with it.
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
	unhurried, flush := supervisor.Unhurried(log)
	defer flush()
	d.run.log = withVerbosity(unhurried, d.run.settings.Verbose)
	if d.heir {
		if err := d.takeOver(ctx); err != nil {
			return err
		}
	}
	go d.run.pinFiles(ctx)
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
	reserves := supervisor.NewReserves()
	defer reserves.Close()
	var all sync.WaitGroup
	for _, p := range d.paths {
		p.run = r
		keeper := &keeper{path: p, log: d.run.log, given: p.portals, taken: taken, spares: spares,
			searchDelay: backoff.Backoff{First: searchAfter, Max: longestSearch}}
		p.kept.Kernel, p.kept.Reserves, p.kept.Connect, p.kept.Log = k, reserves, keeper.connect, d.run.log
		all.Go(func() { p.kept.Keep(ctx) })
	}
	all.Wait()
	return nil
}

// Harden fits the process for [Disk.Supervise] when memory has run out: it gets a
// small heap and spare threads, which are locked in memory, and the OOM killer
// passes it by. While a session is down it will run at the lowest real-time
// priority. Call it while no goroutine waits for a disk. It does what it can, and
// reports the rest.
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

// pinFiles keeps what the supervisor reads out of swap.
func (r *run) pinFiles(ctx context.Context) {
	var resolver []string
	if supervisor.InMemory("/etc") { // a mapping would keep a disk mounted
		resolver = []string{"/etc/resolv.conf", "/etc/hosts", "/etc/nsswitch.conf"}
	}
	if err := rundir.Pin(ctx, resolver...); err != nil {
		r.log.Infof("warning: the files in %s may go to swap: %v", rundir.Path, err)
	}
}
