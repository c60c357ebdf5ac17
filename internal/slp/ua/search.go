package ua

import (
	"context"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/iscsiboot/iscsiboot/internal/backoff"
	"github.com/iscsiboot/iscsiboot/internal/slp"
)

// search is the state of one round. Only the goroutine in run touches it;
// workers that read sockets or resolve names hand it functions to call.
type search struct {
	cfg     Config
	req     Request
	scopes  []string // escaped
	baseXID uint16   // filter i has baseXID+i; agent discovery has the next two
	started time.Time

	workers sync.WaitGroup
	events  chan func()

	agents    []*agent
	resolving []string // names of configured agents still being looked up
	notes     []string // why an agent or interface could not be asked
	group     *group   // nil until multicast starts
	widened   bool     // Timing.Widen has passed

	timer *time.Timer // the next sweep
	pace  backoff.Backoff
	quiet int // sweeps since the last news
}

func newSearch(cfg Config, req Request) *search {
	if cfg.Timing == (Timing{}) {
		cfg.Timing = DefaultTiming()
	}
	if len(cfg.Scopes) == 0 {
		cfg.Scopes = []string{slp.DefaultScope}
	}
	s := &search{
		cfg:     cfg,
		req:     req,
		baseXID: 1 + rand.N[uint16](0xff00), // XID 0 marks unsolicited adverts
		started: time.Now(),
		events:  make(chan func(), maxAgents),
		pace:    backoff.Backoff{First: cfg.Timing.Retry, Max: cfg.Timing.MaxRetry},
	}
	for _, scope := range cfg.Scopes {
		s.scopes = append(s.scopes, slp.EscapeScope(scope))
	}
	return s
}

func (s *search) run(ctx context.Context) {
	s.timer = time.NewTimer(s.pace.Next())
	defer s.timer.Stop()
	widen := time.NewTimer(s.cfg.Timing.Widen)
	defer widen.Stop()

	for _, name := range s.cfg.Agents {
		s.configure(ctx, name)
	}
	for ctx.Err() == nil {
		if s.shouldMulticast() {
			s.startMulticast(ctx)
		}
		if s.exhausted() {
			return
		}
		select {
		case event := <-s.events:
			event()
		case <-widen.C:
			s.widened = true
		case <-s.timer.C:
			if len(s.events) > 0 {
				// On a slow machine, replies may have queued up meanwhile.
				s.timer.Reset(0)
				continue
			}
			if s.settled() {
				return
			}
			s.sweep(ctx)
		case <-ctx.Done():
		}
	}
}

// post has run call event. It reports false when the search is over.
func (s *search) post(ctx context.Context, event func()) bool {
	select {
	case s.events <- event:
		return true
	case <-ctx.Done():
		return false
	}
}

// sweep repeats every question that somebody may still answer.
func (s *search) sweep(ctx context.Context) {
	for _, a := range s.agents {
		s.ask(ctx, a)
	}
	s.multicast()
	s.quiet++
	s.timer.Reset(s.pace.Next())
}

// news restarts convergence (RFC 2608 section 6.3) at the quick pace, once
// there is an answer to return.
func (s *search) news() {
	if found, _ := s.found(); found {
		s.quiet = 0
		s.pace = backoff.Backoff{First: s.cfg.Timing.Gather, Max: s.cfg.Timing.Retry}
		s.timer.Reset(s.pace.Next())
	}
}

// shouldMulticast reports whether it is time to give up on configured agents.
func (s *search) shouldMulticast() bool {
	if s.group != nil || s.cfg.NoMulticast || slices.ContainsFunc(s.agents, (*agent).heard) {
		return false
	}
	hope := len(s.resolving) > 0 || slices.ContainsFunc(s.agents, func(a *agent) bool { return a.trouble == nil })
	return s.widened || !hope
}

// exhausted reports whether nobody is left who could add anything.
func (s *search) exhausted() bool {
	return !s.group.active() && len(s.resolving) == 0 && !slices.ContainsFunc(s.agents, (*agent).owes)
}

// settled reports whether the answers in hand have stood long enough.
func (s *search) settled() bool {
	found, firm := s.found()
	switch {
	case !found || slices.ContainsFunc(s.agents, (*agent).fetching):
		return false
	case !firm:
		return s.fallbackStands()
	case slices.ContainsFunc(s.agents, func(a *agent) bool { return a.heard() && a.owes() }):
		return s.quiet >= patienceSweeps
	}
	return s.quiet >= gatherSweeps
}

// found reports whether there is an answer, and whether there is one that is
// no fallback.
func (s *search) found() (found, firm bool) {
	for _, a := range s.agents {
		for i, q := range a.questions {
			if len(q.urls) > 0 {
				found, firm = true, firm || !s.req.Filters[i].Fallback
			}
		}
	}
	return found, firm
}

// fallbackStands reports whether every agent known to be alive has answered the
// questions that outrank the fallbacks, and the others have had their chance.
func (s *search) fallbackStands() bool {
	for _, a := range s.agents {
		for i, q := range a.questions {
			if a.heard() && !q.done && !s.req.Filters[i].Fallback {
				return false
			}
		}
	}
	return s.quiet >= patienceSweeps
}

func (s *search) answers() []Answer {
	var all []Answer
	for _, a := range s.agents {
		for i, q := range a.questions {
			for _, url := range q.urls {
				all = append(all, Answer{Filter: i, URL: url, Agent: a.addr.Addr()})
			}
		}
	}
	return all
}

// Questions are numbered: first the filters, then these two.
func (s *search) findDirectoryAgents() int { return len(s.req.Filters) }
func (s *search) findServiceAgents() int   { return len(s.req.Filters) + 1 }

// questionOf returns the number of the question that m answers, which is out
// of range if there is none.
func (s *search) questionOf(m slp.Message) int { return int(m.XID - s.baseXID) }

// encode returns the request for question i.
func (s *search) encode(i int, multicast bool, responders []string) ([]byte, error) {
	body := &slp.SrvRqst{Responders: responders, Scopes: s.scopes}
	switch i {
	case s.findDirectoryAgents():
		body.Type = slp.TypeDirectoryAgent
	case s.findServiceAgents():
		// With no scope, agents of every scope answer (RFC 2608 section 11.2).
		body.Type, body.Scopes = slp.TypeServiceAgent, nil
	default:
		body.Type, body.Predicate = s.req.Type, s.req.Filters[i].Predicate
	}
	header := slp.Header{Multicast: multicast, XID: s.baseXID + uint16(i), Language: slp.Language}
	return slp.Message{Header: header, Body: body}.Encode()
}

func (s *search) debugf(format string, args ...any) {
	s.cfg.Log.Debugf("discovery: SLP: "+format, args...)
}

// note keeps a reason for the final error.
func (s *search) note(text string) {
	if !slices.Contains(s.notes, text) {
		s.notes = append(s.notes, text)
		s.debugf("%s", text)
	}
}
