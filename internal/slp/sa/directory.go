package sa

import (
	"context"
	"math/rand/v2"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/iscsiboot/iscsiboot/internal/backoff"
	"github.com/iscsiboot/iscsiboot/internal/slp"
)

// Timing of RFC 2608 section 13.
const (
	startWait  = time.Second // the most, before seeking and before registering
	retryAfter = 2 * time.Second
	seekEvery  = 15 * time.Minute
	seekTries  = 3

	maxDirectories = 16
)

// directories is the Directory Agents that the server knows.
type directories struct {
	mu      sync.Mutex
	known   map[netip.Addr]*directory
	workers sync.WaitGroup
	seek    chan struct{} // the network has changed
}

func nudge(c chan struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// changed has every Directory Agent brought up to date.
func (ds *directories) changed() {
	ds.mu.Lock()
	defer ds.mu.Unlock()
	for _, d := range ds.known {
		nudge(d.wake)
	}
}

// heardSince returns a previous-responder list.
func (ds *directories) heardSince(t time.Time) (list []string) {
	ds.mu.Lock()
	defer ds.mu.Unlock()
	for addr, d := range ds.known {
		if d.heard.After(t) {
			list = append(list, addr.WithZone("").String())
		}
	}
	return list
}

// stagger keeps servers that start together from speaking together.
func stagger(ctx context.Context) error {
	pause := backoff.Backoff{First: rand.N(startWait * 3 / 4), Max: startWait}
	return pause.Wait(ctx, nil)
}

// seekDirectories is active discovery (RFC 2608 section 12.2.1). The answers
// arrive as unsolicited advertisements do.
func (s *Server) seekDirectories(ctx context.Context) error {
	// One that was named but is silent is asked again soon.
	silence := backoff.Backoff{First: 4 * retryAfter, Max: time.Minute}
	for stagger(ctx) == nil {
		start, xid := time.Now(), uint16(1+rand.N(1<<16-1))
		retry := backoff.Backoff{First: retryAfter, Max: seekEvery}
		for try := range seekTries {
			if try > 0 && retry.Wait(ctx, nil) != nil {
				return nil
			}
			s.askForDirectories(xid, s.directories.heardSince(start))
		}
		pause := &backoff.Backoff{First: seekEvery * 4 / 3, Max: seekEvery * 4 / 3} // jitter takes off up to a quarter
		if len(s.directories.heardSince(start)) < len(s.cfg.Directories) {
			pause = &silence
			s.cfg.Log.Infof("warning: not every Directory Agent of %v answers; asking again", s.cfg.Directories)
		}
		_ = pause.Wait(ctx, s.directories.seek) // stagger reports the end
	}
	return nil
}

func (s *Server) askForDirectories(xid uint16, responders []string) {
	ask := func(to netip.Addr, index int) {
		// Without scopes every Directory Agent answers, also for a scope that a reload brings.
		body := &slp.SrvRqst{Type: slp.TypeDirectoryAgent, Responders: responders}
		request, err := slp.Message{Header: slp.Header{XID: xid, Language: slp.Language, Multicast: to.IsMulticast()}, Body: body}.Encode()
		if socket := s.socketFor(to); err == nil && socket != nil {
			err = socket.send(request, route{peer: netip.AddrPortFrom(to, slp.Port), index: index})
		}
		if err != nil {
			s.cfg.Log.Debugf("seeking Directory Agents at %s: %v", to, err)
		}
	}
	links := s.links.Load()
	for _, addr := range s.cfg.Directories {
		if !slices.Contains(responders, addr.WithZone("").String()) {
			ask(addr, links.byAddr(addr).Index) // which only an address with a zone needs
		}
	}
	if len(s.cfg.Directories) > 0 {
		return
	}
	for _, l := range links.all {
		for _, group := range l.groups([]string{slp.TypeDirectoryAgent}) {
			ask(group, l.Index)
		}
	}
}

// advertised takes note of a Directory Agent. It goes by the source address, not
// the URL, which could send the registrations anywhere.
func (s *Server) advertised(ctx context.Context, from netip.Addr, l *link, advert *slp.DAAdvert) {
	switch named := s.cfg.Directories; {
	case s.cfg.NoDirectories, advert.Error != 0:
		return
	case len(named) > 0 && !slices.Contains(named, from):
		return
	case len(named) == 0 && (!l.served || !s.admits(from, l)):
		return
	}
	ds := &s.directories
	ds.mu.Lock()
	defer ds.mu.Unlock()
	d := ds.known[from]
	if d != nil && d.booted == advert.Booted && slices.Equal(d.scopes, advert.Scopes) {
		d.heard = time.Now()
		return
	}
	// It has lost what it held (RFC 2608 section 12.2.2).
	if d != nil {
		d.forget()
		delete(ds.known, from)
	}
	switch {
	case advert.Booted == 0:
		s.cfg.Log.Debugf("Directory Agent %s is going down", from)
		return
	case len(ds.known) >= maxDirectories:
		s.complain("ignoring Directory Agent %s, as there are too many; name the right ones with --da", from)
		return
	}
	d = &directory{server: s, addr: from, booted: advert.Booted, scopes: advert.Scopes, heard: time.Now(), wake: make(chan struct{}, 1)}
	ds.known[from] = d
	running, forget := context.WithCancel(ctx)
	d.forget = forget
	ds.workers.Go(func() {
		defer forget()
		d.keep(running)
		if ctx.Err() != nil {
			d.withdraw(ctx)
		}
		ds.mu.Lock()
		defer ds.mu.Unlock()
		if ds.known[from] == d {
			delete(ds.known, from)
		}
	})
}
