// Package uplink is the network stage. It brings interfaces up, gets each a
// DHCP lease, applies it, and says which interfaces are ready for use.
//
// A Set follows the kernel's links and runs one worker for each candidate, so
// that no interface waits for another.
package uplink

import (
	"cmp"
	"context"
	"net"
	"net/netip"
	"reflect"
	"slices"
	"sync"
	"time"

	"github.com/iscsiboot/iscsiboot/dhcp"
	"github.com/iscsiboot/iscsiboot/internal/backoff"
	"github.com/iscsiboot/iscsiboot/internal/network"
	"github.com/iscsiboot/iscsiboot/internal/order"
	"github.com/iscsiboot/iscsiboot/internal/progress"
)

const (
	// offerGrace is how long an offer without a root path waits for one with.
	offerGrace = 100 * time.Millisecond
	// refreshGrace replaces it after Refresh. It outlasts the 3 s for which
	// dnsmasq pings an address before offering it.
	refreshGrace = 4 * time.Second
	// optionsPatience is how long an interface that has an address is held
	// back for its options.
	optionsPatience = 500 * time.Millisecond
	// firstRetry and maxRetry space attempts after a failure, and refreshes.
	firstRetry, maxRetry = 250 * time.Millisecond, 4 * time.Second
)

// Config says which interfaces to use, and what is wanted of them.
type Config struct {
	// Interfaces are names. Empty means every Ethernet-like interface that is
	// not a port of a bridge or bond.
	Interfaces []string
	// NeedOptions says that the caller wants DHCP's root path, initiator name
	// or SLP options. Without it, an interface that already has an address is
	// reported at once, with no DHCPINFORM.
	NeedOptions bool
	Log         progress.Log
}

// Uplink is an interface that has carrier and an address. Its slices and its
// Lease are shared, and never change.
type Uplink struct {
	Name  string
	Index int
	MAC   net.HardwareAddr
	// Addrs has the lease's address first, and no link-local one.
	Addrs []netip.Prefix
	// Lease is from DHCP or DHCPINFORM; nil if there is none.
	Lease *dhcp.Lease
}

// Set is the interfaces in use. Its methods are safe for concurrent use.
type Set struct {
	cfg  Config
	stop context.CancelFunc

	// Close takes these to wait out a line being logged or a lease being
	// applied; whoever takes one later finds the context ended.
	logging  sync.Mutex
	applying sync.RWMutex

	resolvConf sync.Mutex // orders writes of the file

	mu      sync.Mutex
	links   []network.Link
	workers map[int]*worker // by interface index
	changed chan struct{}
}

// Start works in the background until Close, or until ctx ends. Interfaces
// that need nothing are in Current by the time it returns.
func Start(ctx context.Context, cfg Config) (*Set, error) {
	ctx, stop := context.WithCancel(ctx)
	s := &Set{cfg: cfg, stop: stop, workers: map[int]*worker{}, changed: make(chan struct{})}
	s.cfg.Log = func(verbose bool, line string) {
		s.logging.Lock()
		defer s.logging.Unlock()
		if cfg.Log != nil && ctx.Err() == nil {
			cfg.Log(verbose, "network: "+line)
		}
	}
	events, err := network.Watch(ctx) // first, so that no change slips past
	if err == nil {
		err = s.scan(ctx)
	}
	if err != nil {
		stop()
		return nil, err
	}
	go s.follow(ctx, events)
	return s, nil
}

// Current returns the interfaces that are ready, ordered by name, and a
// channel that is closed when the answer changes. An interface is left out
// while it has no carrier, and returns with the lease that it had.
func (s *Set) Current() (up []Uplink, changed <-chan struct{}) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, w := range s.byName() {
		if w.shown.uplink != nil {
			up = append(up, *w.shown.uplink)
		}
	}
	return up, s.changed
}

// Refresh asks DHCP again in the background, for a caller that got nowhere
// with the present options. It drops no address, and may be called at any
// rate. Current changes only if the answer differs.
func (s *Set) Refresh() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, w := range s.workers {
		select {
		case w.refresh <- struct{}{}:
		default:
		}
	}
}

// Close stops the background work. What was applied stays, and nothing more
// is applied or logged. It does not wait for sockets to close.
func (s *Set) Close() {
	s.stop()
	s.applying.Lock()
	defer s.applying.Unlock()
	s.logging.Lock()
	defer s.logging.Unlock()
}

func (s *Set) follow(ctx context.Context, events <-chan struct{}) {
	retry := backoff.Backoff{First: firstRetry, Max: maxRetry}
	for {
		select {
		case <-ctx.Done():
			return
		case <-events:
		}
		for err := s.scan(ctx); err != nil; err = s.scan(ctx) {
			s.cfg.Log.Debugf("%v", err)
			if retry.Wait(ctx, events) != nil {
				return
			}
		}
		retry.Reset()
	}
}

// scan gives each candidate link a worker, and each worker its link's state.
func (s *Set) scan(ctx context.Context) error {
	links, err := network.Links()
	if err != nil {
		return err
	}
	var fresh []*worker
	s.mu.Lock()
	s.links = links
	gone := s.workers
	s.workers = map[int]*worker{}
	for _, link := range links {
		w := gone[link.Index]
		switch {
		case w == nil && s.wants(link):
			w = s.newWorker(link)
			fresh = append(fresh, w)
		// One that udev renames after it got its lease is still the one meant.
		case w != nil && (s.wants(link) || w.shown.applied != nil && link.Master == 0):
			w.update(link)
		default:
			continue
		}
		s.workers[link.Index] = w
		delete(gone, link.Index)
	}
	for _, w := range gone {
		w.stop()
		if w.shown.uplink != nil {
			s.announce()
		}
	}
	s.mu.Unlock()
	for _, w := range fresh {
		w.start(ctx)
	}
	return nil
}

func (s *Set) wants(link network.Link) bool {
	if len(s.cfg.Interfaces) == 0 {
		return link.Ethernet && link.Master == 0
	}
	return slices.ContainsFunc(s.cfg.Interfaces, func(name string) bool { return isNamed(link, name) })
}

func isNamed(link network.Link, name string) bool {
	return link.Name == name || slices.Contains(link.AltNames, name)
}

// byName needs s.mu.
func (s *Set) byName() []*worker {
	workers := make([]*worker, 0, len(s.workers))
	for _, w := range s.workers {
		workers = append(workers, w)
	}
	order.By(workers, func(a, b *worker) int { return cmp.Compare(a.shown.name, b.shown.name) })
	return workers
}

// announce needs s.mu.
func (s *Set) announce() {
	close(s.changed)
	s.changed = make(chan struct{})
}

// sameUplink ignores lease times, which differ with every answer: a caller
// that refreshes on failure and retries on change would otherwise spin.
func sameUplink(a, b *Uplink) bool {
	timeless := func(u *Uplink) *Uplink {
		if u == nil || u.Lease == nil {
			return u
		}
		uplink, lease := *u, *u.Lease
		lease.Acquired, lease.Renew, lease.Rebind, lease.Duration = time.Time{}, 0, 0, 0
		uplink.Lease = &lease
		return &uplink
	}
	return reflect.DeepEqual(timeless(a), timeless(b))
}
