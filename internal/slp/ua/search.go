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
	cfg     *Config
	req     *Request
	scopes  []string // escaped
	baseXID uint16   // filter i has baseXID+i; agent discovery has the next two
	started time.Time

	workers sync.WaitGroup
	events  chan func()

	agents    []*agent
	resolving []string // names of configured agents still being looked up
	notes     []string // why an agent or interface could not be asked
	group     *group   // nil until multicast starts
	rivalled  bool     // Request.Rival is closed
	widened   bool     // Timing.Widen has passed

	timer *time.Timer // the next sweep
	pace  backoff.Backoff
	quiet int // sweeps since the last news
}

func newSearch(cfg *Config, req *Request) *search {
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
	if s.scopes == nil {
		s.scopes = []string{slp.DefaultScope}
	}
	return s
}

func (s *search) run(ctx context.Context) {
	s.timer = time.NewTimer(s.pace.Next())
	defer s.timer.Stop()
	widen := time.NewTimer(s.cfg.Timing.Widen)
	defer widen.Stop()
	rival := s.req.Rival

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
		case <-rival:
			rival, s.rivalled = nil, true
			if found, _ := s.found(); !found {
				s.news()
			}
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
	if found, _ := s.found(); found || s.req.Optional == nil || !s.req.Optional() {
		s.multicast(ctx)
	}
	s.quiet++
	s.timer.Reset(s.pace.Next())
}

// news restarts convergence (RFC 2608 section 6.3) at the quick pace, once
// there is an answer to return.
func (s *search) news() {
	if found, _ := s.found(); found || s.rivalled {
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
	case !found && !s.rivalled || slices.ContainsFunc(s.agents, (*agent).fetching):
		return false
	case !found && slices.ContainsFunc(s.agents, func(a *agent) bool { return (a.advertised || a.heard()) && a.owes() }):
		return s.quiet >= patienceSweeps
	case !found:
		return s.quiet >= gatherSweeps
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
// questions that outrank the best match, and the others have had their chance.
func (s *search) fallbackStands() bool {
	for i := range s.req.Filters {
		if slices.ContainsFunc(s.agents, func(a *agent) bool { return len(a.questions[i].urls) > 0 }) {
			break
		}
		if slices.ContainsFunc(s.agents, func(a *agent) bool { return a.heard() && !a.questions[i].done }) {
			return false
		}
	}
	return s.quiet >= patienceSweeps
}

func (s *search) answers() []*Answer {
	var all []*Answer
	for _, a := range s.agents {
		for i, q := range a.questions {
			for _, url := range q.urls {
				all = append(all, &Answer{Filter: i, URL: url, Agent: a.addr, scopes: s.scopesFor(a)})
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

func (s *search) typeOf(i int) string {
	switch i {
	case s.findDirectoryAgents():
		return slp.TypeDirectoryAgent
	case s.findServiceAgents():
		return slp.TypeServiceAgent
	}
	return s.req.Type
}

// scopesFor returns the scopes in which to ask a, which is nil for the group.
func (s *search) scopesFor(a *agent) []string {
	switch {
	case !s.cfg.AnyScope:
		return s.scopes
	case a == nil:
		return nil
	}
	return a.scopes
}

// encode returns the request for question i, to a or, if that is nil, to the group.
func (s *search) encode(i int, a *agent, responders []string) ([]byte, error) {
	body := &slp.SrvRqst{Responders: responders, Type: s.typeOf(i), Scopes: s.scopesFor(a)}
	if i < len(s.req.Filters) {
		body.Predicate = s.req.Filters[i].Predicate
	} else if i == s.findServiceAgents() {
		// With no scope, agents of every scope answer (RFC 2608 section 11.2).
		body.Scopes = nil
	}
	header := slp.Header{Multicast: a == nil, XID: s.baseXID + uint16(i), Language: slp.Language}
	return slp.Message{Header: header, Body: body}.Encode()
}

func (s *search) debugf(format string, args ...any) {
	s.cfg.Log.Debugf("discovery: SLP: "+format, args...)
}

// note keeps a reason for the final error.
func (s *search) note(text string) {
	if len(s.notes) < maxAgents && !slices.Contains(s.notes, text) {
		s.notes = append(s.notes, text)
		s.debugf("%s", text)
	}
}
