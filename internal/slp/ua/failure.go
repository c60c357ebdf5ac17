package ua

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/iscsiboot/iscsiboot/internal/progress"
	"github.com/iscsiboot/iscsiboot/internal/slp"
)

// Cause is why a search found nothing. Where agents differ, the greatest
// value, which is the nearest to success, stands for all.
type Cause int

// The causes.
const (
	Silence    Cause = iota // no agent replied
	AgentError              // an SLP error other than the next
	WrongScope
	NoMatch
	Incomplete // a reply that matters never came
)

// maxReported keeps a failure readable on a console.
const maxReported = 6

// Failure says what was asked, of whom, and what each said. It wraps the
// context's error if that ended the search.
type Failure struct {
	Cause Cause

	text        string
	interrupted error
}

func (f *Failure) Error() string { return f.text }
func (f *Failure) Unwrap() error { return f.interrupted }

func (s *search) failure(interrupted error) *Failure {
	f := &Failure{interrupted: interrupted}
	var outcomes []string
	slices.SortStableFunc(s.agents, func(a, b *agent) int { return a.addr.Compare(b.addr) })
	for _, a := range s.agents {
		cause, text := s.outcome(a)
		f.Cause = max(f.Cause, cause)
		outcomes = append(outcomes, a.String()+": "+text)
	}
	if extra := len(outcomes) - maxReported; extra > 0 {
		outcomes = append(outcomes[:maxReported], fmt.Sprintf("%d more agents", extra))
	}
	if found, _ := s.found(); found {
		f.Cause = Incomplete
	}
	for _, name := range s.resolving {
		outcomes = append(outcomes, name+": no answer from DNS")
	}
	if s.group.active() && !slices.ContainsFunc(s.agents, func(a *agent) bool { return a.advertised || a.heard() }) {
		outcomes = append(outcomes, "no answer to multicast")
	}
	if s.cfg.NoMulticast {
		outcomes = append(outcomes, "multicast is switched off (the mandatory byte of DHCP option 78)")
	}
	predicates := make([]string, len(s.req.Filters))
	for i, filter := range s.req.Filters {
		predicates[i] = filter.Predicate
	}
	scopes := "scope " + strings.Join(s.scopes, ",")
	if s.cfg.AnyScope {
		scopes = "any scope"
	}
	f.text = progress.Plain(fmt.Sprintf("asked %s for %s in %s; after %s: %s",
		s.whom(), strings.Join(predicates, " and "), scopes,
		progress.Duration(time.Since(s.started)), strings.Join(append(outcomes, s.notes...), "; ")))
	return f
}

func (s *search) whom() string {
	var whom []string
	if len(s.cfg.Agents) > 0 {
		whom = append(whom, "agent "+strings.Join(s.cfg.Agents, ", "))
	}
	if s.group.active() {
		whom = append(whom, s.group.describe(s.req.Type))
	}
	if len(whom) == 0 {
		return "nobody"
	}
	return strings.Join(whom, " and ")
}

// outcome says what became of asking a.
func (s *search) outcome(a *agent) (Cause, string) {
	trouble := ""
	if a.trouble != nil {
		trouble = " (" + progress.Brief(a.trouble) + ")"
	}
	if !a.heard() {
		return Silence, "no answer" + trouble
	}
	for i, q := range a.questions {
		switch {
		case q.code == slp.ScopeNotSupported && a.advertised:
			return WrongScope, fmt.Sprintf("%v, it serves %.100s", q.code, strings.Join(a.scopes, ","))
		case q.code == slp.ScopeNotSupported:
			return WrongScope, q.code.Error()
		case q.code != 0:
			return AgentError, q.code.Error()
		case !q.done && q.overflowed:
			return Incomplete, "the reply overflowed and the rest did not come" + trouble
		case !q.done && !s.req.Filters[i].Fallback:
			return Incomplete, "answered, but not to " + s.req.Filters[i].Predicate + trouble
		case len(q.urls) > 0:
			return Incomplete, "matched only " + s.req.Filters[i].Predicate + ", which counts once nothing better can come"
		case q.useless != "":
			return NoMatch, "no match but " + q.useless
		}
	}
	return NoMatch, "no match"
}
