package uplink

import (
	"bytes"
	"context"
	"errors"
	"net/netip"
	"os"
	"slices"
	"time"

	"github.com/iscsiboot/iscsiboot/dhcp"
	"github.com/iscsiboot/iscsiboot/internal/backoff"
	"github.com/iscsiboot/iscsiboot/internal/network"
	"github.com/iscsiboot/iscsiboot/internal/progress"
)

// origin says where an interface's configuration came from.
type origin int

const (
	unconfigured origin = iota
	foreign             // from the administrator or another program
	recorded            // from a lease that an earlier run applied
	leased              // from a lease that this run applied
)

// worker takes one interface from whatever state it is in to being an Uplink.
type worker struct {
	set     *Set
	links   chan network.Link // holds the newest state not yet seen
	refresh chan struct{}
	stop    context.CancelFunc
	shown   view // guarded by set.mu

	// The rest belongs to the worker's goroutine.
	link    network.Link
	record  *dhcp.Lease  // an earlier run's, while its address is on the link
	lease   *dhcp.Lease  // the last answer from DHCP
	applied []netip.Addr // every address that this run has applied
	keepMTU bool

	due      bool      // DHCP should be asked
	exchange *exchange // the one under way, if any
	failure  error     // of the last step, until one succeeds

	backoff   backoff.Backoff
	pause     <-chan time.Time // no step is taken while it is set
	patience  <-chan time.Time
	impatient bool // report the interface without waiting for options

	since time.Time // when the wait that the next line reports began
	said  string
}

// exchange is a DHCP exchange in the background.
type exchange struct {
	inform bool
	cancel context.CancelFunc
	done   chan struct{} // closed once lease or err is set
	lease  *dhcp.Lease
	err    error
}

func (s *Set) newWorker(link network.Link) *worker {
	return &worker{
		set: s, links: make(chan network.Link, 1), refresh: make(chan struct{}, 1),
		shown: view{name: link.Name},
		link:  link, due: true, impatient: !s.cfg.NeedOptions, since: time.Now(),
		backoff: backoff.Backoff{First: firstRetry, Max: maxRetry},
	}
}

func (w *worker) start(ctx context.Context) {
	ctx, w.stop = context.WithCancel(ctx)
	if record := readRecord(w.link); record != nil && w.has(record.Addr) {
		// A root disk may be in use here, and a new MTU can reset the card.
		w.record, w.keepMTU = record, true
	}
	w.publish()
	go w.run(ctx)
}

// update hands the worker its link's state, replacing any that it has not read.
func (w *worker) update(link network.Link) {
	select {
	case <-w.links:
	default:
	}
	w.links <- link
}

func (w *worker) run(ctx context.Context) {
	for ctx.Err() == nil {
		w.step(ctx)
		w.publish()
		var done, refresh <-chan struct{}
		if w.exchange != nil {
			done = w.exchange.done
		} else {
			refresh = w.refresh
		}
		select {
		case <-ctx.Done():
		case link := <-w.links:
			w.observe(ctx, link)
		case <-done:
			w.finish(ctx)
		case <-refresh:
			w.due, w.since = true, time.Now()
		case <-w.pause:
			w.pause = nil
		case <-w.patience:
			w.impatient = true
		}
	}
}

func (w *worker) origin() origin {
	switch {
	case len(w.applied) > 0:
		return leased
	case w.record != nil:
		return recorded
	// SLAAC needs only a link that is up, so its addresses do not rule out DHCP.
	case slices.ContainsFunc(w.link.Addrs, func(a network.Addr) bool { return a.Addr().Is4() || a.Permanent }):
		return foreign
	}
	return unconfigured
}

// step starts whatever the interface needs next.
func (w *worker) step(ctx context.Context) {
	if len(w.link.Addrs) > 0 && w.link.Carrier && w.patience == nil {
		w.patience = time.After(optionsPatience)
	}
	switch {
	case w.pause != nil || w.exchange != nil || !w.link.Ethernet:
	case w.link.Master != 0 && w.origin() != foreign:
	case !w.link.Up && w.origin() != foreign:
		if w.failure = network.SetUp(w.link.Index); w.failure != nil {
			w.fail(w.failure)
		}
	case w.link.Carrier && w.due:
		w.ask(ctx)
	}
}

// ask starts the DHCP exchange that suits the interface, if one does.
func (w *worker) ask(ctx context.Context) {
	from, held, addr := w.origin(), w.lease, firstIPv4(w.link)
	needOptions := w.set.cfg.NeedOptions
	if from == foreign && (!needOptions || !addr.IsValid()) {
		return
	}
	if from == recorded {
		held = w.record
	}
	ctx, cancel := context.WithCancel(ctx)
	client := dhcp.Client{
		Index: w.link.Index, MAC: w.link.MAC, Log: w.log(),
		Waiting: func(what string) { w.showExchange(ctx, what) },
	}
	switch {
	case needOptions && w.lease != nil:
		client.Grace = refreshGrace
	case needOptions:
		client.Grace = offerGrace
	}
	x := &exchange{inform: from == foreign, cancel: cancel, done: make(chan struct{})}
	w.exchange = x
	go func() {
		defer close(x.done)
		switch {
		case from == foreign:
			x.lease, x.err = client.Inform(ctx, addr)
		case from == recorded || from == leased && !needOptions:
			x.lease, x.err = client.Confirm(ctx, held)
		default:
			x.lease, x.err = client.Discover(ctx, held)
		}
	}()
}

// finish takes the result of the exchange.
func (w *worker) finish(ctx context.Context) {
	x, first := w.exchange, w.lease == nil
	w.abandon()
	err := x.err
	if err == nil && !x.inform {
		err = w.apply(ctx, x.lease)
	}
	if err != nil {
		w.fail(err)
		return
	}
	w.lease, w.failure, w.due = x.lease, nil, false
	if !first {
		w.pause = time.After(w.backoff.Next())
		return
	}
	w.backoff.Reset()
	select {
	case <-w.refresh: // it was not about these options, which nobody has seen
	default:
	}
}

func (w *worker) abandon() {
	if w.exchange != nil {
		w.exchange.cancel()
		w.exchange = nil
		w.set.mu.Lock()
		w.shown.exchange = ""
		w.set.mu.Unlock()
	}
}

func (w *worker) fail(err error) {
	w.failure, w.impatient = err, true
	if !errors.Is(err, os.ErrPermission) {
		w.log().Debugf("%v", err)
		w.pause = time.After(w.backoff.Next())
		return
	}
	w.log().Debugf("skipping DHCP and DHCPINFORM, which need root: %v", err)
	w.pause = make(chan time.Time) // for good: privileges do not arrive later
}

// observe takes in the link's new state.
func (w *worker) observe(ctx context.Context, link network.Link) {
	old := w.link
	w.link = link
	flapped := link.Up != old.Up || link.Carrier != old.Carrier || link.Flaps != old.Flaps
	// What was sent before the link was running may have been dropped.
	if flapped || link.Running && !old.Running || link.Master != old.Master ||
		!bytes.Equal(link.MAC, old.MAC) || firstIPv4(link) != firstIPv4(old) {
		w.abandon()
	}
	switch {
	case errors.Is(w.failure, os.ErrPermission):
	case link.Name != old.Name || link.Carrier && !old.Carrier:
		w.pause, w.failure = nil, nil
	case old.Up && !link.Up:
		// Before Linux 6.2 a link must be down to be renamed: leave time for it.
		w.pause = time.After(w.backoff.Next())
	}
	if w.record != nil && !w.has(w.record.Addr) {
		w.record = nil
	}
	switch {
	case w.origin() == leased:
		// The kernel forgets a link's routes when it is set down.
		if link.Up && (flapped || !w.has(w.lease.Addr)) {
			if err := w.restore(ctx); err != nil {
				w.log().Debugf("%v", err)
			}
		}
	case w.lease != nil && !w.has(w.lease.Addr):
		w.lease, w.due = nil, true
	}
}

func (w *worker) has(prefix netip.Prefix) bool {
	return slices.ContainsFunc(w.link.Addrs, func(a network.Addr) bool { return a.Prefix == prefix })
}

func firstIPv4(link network.Link) netip.Prefix {
	for _, a := range link.Addrs {
		if a.Addr().Is4() {
			return a.Prefix
		}
	}
	return netip.Prefix{}
}

// log returns a Log whose lines name the interface.
func (w *worker) log() progress.Log {
	prefix := progress.Plain(w.link.Name) + ": "
	return func(verbose bool, line string) { w.set.cfg.Log(verbose, prefix+line) }
}
