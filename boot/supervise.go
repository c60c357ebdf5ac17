package boot

import (
	"context"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/iscsiboot/iscsiboot/dhcp"
	"github.com/iscsiboot/iscsiboot/discovery"
	"github.com/iscsiboot/iscsiboot/internal/backoff"
	"github.com/iscsiboot/iscsiboot/internal/kernel"
	"github.com/iscsiboot/iscsiboot/internal/progress"
	"github.com/iscsiboot/iscsiboot/internal/supervisor"
	"github.com/iscsiboot/iscsiboot/internal/uplink"
	"github.com/iscsiboot/iscsiboot/rootpath"
)

const (
	// redialPatience allows two SYNs. TCP's later ones are so far apart that a
	// new connection finds a returning target sooner. Every fourth try waits
	// the full time, for slow links and name servers.
	redialPatience = 1500 * time.Millisecond
	// searchAfter is how long the known portals must stay dead.
	searchAfter   = time.Second
	longestSearch = 10 * time.Second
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
	k, err := kernel.Open(ctx)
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

// networkForSpares goes on bringing up interfaces until each path that has no
// session yet is up: Attach stopped at the first that worked.
func (r *run) networkForSpares(ctx context.Context, paths []*path) *spares {
	spares := &spares{}
	if n := len(slices.DeleteFunc(slices.Clone(paths), func(p *path) bool { return p.record.Session != 0 })); n > 0 {
		spares.Add(n)
		if cfg, needed := r.networkConfig(ctx); needed {
			if set, err := uplink.Start(ctx, cfg); err == nil {
				spares.set = set
				go func() { spares.Wait(); set.Close() }()
			}
		}
	}
	return spares
}

// keeper decides where the supervisor connects one path.
type keeper struct {
	*path
	kernel *kernel.Initiator
	log    progress.Log
	spares *spares
	// given are the portals that the path began with; taken are those of every
	// path under multipath.
	given []Candidate
	taken []rootpath.Portal
	tries int

	// search delivers the outcome of the search that is under way, if any.
	search      chan []Candidate
	nextSearch  time.Time
	searchDelay backoff.Backoff
}

func (k *keeper) connect(ctx context.Context, down time.Duration) (string, error) {
	req := loginRequest{initiator: k.record.Initiator}
	if k.tries++; k.tries%4 != 0 {
		req.dialPatience = redialPatience
	}
	if k.record.Session == 0 {
		if err := k.establish(ctx, k.kernel, req); err != nil {
			return "", err
		}
		k.spares.up(k.record.Session)
		return k.record.Portal, nil
	}
	k.follow(ctx, down)
	where, err := k.reconnect(ctx, k.kernel.Session(k.record.Session), req)
	if err == nil {
		k.tries, k.nextSearch = 0, time.Time{}
		k.searchDelay.Reset()
	}
	return where.String(), err
}

// follow looks for a target that may have moved, beside the tries at the portals
// that are known, and adds what it finds to them.
func (k *keeper) follow(ctx context.Context, down time.Duration) {
	select {
	case found := <-k.search:
		k.search, k.nextSearch = nil, time.Now().Add(k.searchDelay.Next())
		found = slices.DeleteFunc(found, func(c Candidate) bool { return slices.Contains(k.taken, c.Portal) })
		if len(found) == 0 {
			return
		}
		if !slices.ContainsFunc(k.portals, func(c Candidate) bool { return c.Portal == found[0].Portal }) {
			k.log.Infof("session %d: %s now names %s", k.record.Session, found[0].Source, describe(found))
		}
		k.portals = byTarget(slices.Concat(found, k.portals[:1], k.given))[0]
	default:
		if k.search == nil && down > searchAfter && time.Now().After(k.nextSearch) {
			k.search = make(chan []Candidate, 1)
			go func(result chan<- []Candidate) { result <- k.locate(ctx, k.record.Initiator, k.given[0]) }(k.search)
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

// locate asks whoever named the portal of was again, about that target only. A
// portal that the administrator wrote down is never replaced by hearsay.
func (r *run) locate(ctx context.Context, initiator rootpath.Name, was Candidate) []Candidate {
	up := r.bootUplinks()
	if was.Source == sourceDHCP {
		path, ok := r.askRootPath(ctx, up, was.Target)
		if !ok {
			return nil
		}
		if was.Portal, was.PortGiven = path.Portal, path.PortGiven; was.Host != "" {
			return []Candidate{was}
		}
	} else if was.Source != "slp" && was.Source != "isns" {
		return nil
	}
	found, err := r.find(ctx, r.discoveryConfig(up), discovery.Query{Initiator: initiator, Target: was.Target})
	if err != nil {
		r.log.Debugf("discovery: %v", err)
	}
	return complete(was, found)
}

// askRootPath fetches the root path anew, and returns it if it is still for target.
func (r *run) askRootPath(ctx context.Context, up []uplink.Uplink, target rootpath.Name) (rootpath.Path, bool) {
	for _, u := range up {
		if u.Lease == nil || !rootpath.Is(u.Lease.RootPath) || u.Lease.Addr == (netip.Prefix{}) {
			continue
		}
		ctx, cancel := context.WithTimeout(ctx, lookupPatience)
		lease, err := dhcp.Client{Index: u.Index, MAC: u.MAC, Trust: r.dhcpTrust(true)}.Inform(ctx, u.Lease.Addr)
		cancel()
		if err != nil {
			continue
		}
		if path, err := rootpath.Parse(lease.RootPath); err == nil && path.Target.Equal(target) {
			return path, true
		}
	}
	return rootpath.Path{}, false
}
