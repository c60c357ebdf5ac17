// Package ua is an SLPv2 User Agent (RFC 2608 and 3111) made for booting: it asks
// configured agents, Directory Agents and the multicast group without waiting
// for one before the next, and stops soon after it has an answer.
package ua

import (
	"context"
	"net"
	"net/netip"
	"time"

	"github.com/iscsiboot/iscsiboot/internal/progress"
)

// Config says whom to ask.
type Config struct {
	Interfaces  []string // where to multicast
	Agents      []string // host or host:port
	Scopes      []string // empty: DEFAULT
	AnyScope    bool     // ask each agent in the scopes that it advertises (RFC 2610 section 4.1)
	NoMulticast bool
	// Believe, if not nil, picks the agents that are asked and listened to.
	Believe  func(agent netip.Addr) bool
	Resolver *net.Resolver // nil is the default
	Timing   Timing
	Log      progress.Log
}

// Timing paces a search. RFC 2608 section 13 suggests seconds, which a boot
// cannot spare.
type Timing struct {
	Round           time.Duration // the whole search
	Retry, MaxRetry time.Duration // between requests while nothing is found
	Widen           time.Duration // of fruitless asking before others are asked
	Gather          time.Duration // between requests after the first answer; grows up to Retry
}

// Window is how long a search goes on, on average, after its first answer.
func (t Timing) Window() time.Duration { return t.Gather * (2<<gatherSweeps - 1) }

// DefaultTiming returns the timing of a boot.
func DefaultTiming() Timing {
	return Timing{
		Round:    2500 * time.Millisecond,
		Retry:    100 * time.Millisecond,
		MaxRetry: 500 * time.Millisecond,
		Widen:    400 * time.Millisecond,
		Gather:   10 * time.Millisecond,
	}
}

// How often a request is repeated, with no news, before a search settles for
// what it has.
const (
	gatherSweeps   = 2 // for agents not yet heard
	patienceSweeps = 6 // when an agent owes a reply, or only a fallback has matched
)

// Limits on what the network can make a search hold.
const (
	maxAgents   = 96   // addresses, of which one agent may answer from three
	maxURLs     = 4096 // of one reply
	maxDatagram = 1 << 16
	maxTCPReply = 1 << 20
)

// Request is several questions about one service type, asked together.
type Request struct {
	Type    string
	Filters []Filter
	// Check says why a URL is of no use. Such a URL does not end the search.
	Check func(url string, agent netip.Addr) error
	// Rival, which may be nil, is closed when the caller has an answer from
	// elsewhere. Agents not heard of by the end of a gathering are then given up.
	Rival <-chan struct{}
	// Quiet leaves out the requests that serve only to explain a failure.
	Quiet bool
	// Optional, which may be nil, reports whether the caller can by now do without
	// an answer. Requests that nobody has answered are then not multicast again.
	Optional func() bool
}

// Filter is one question.
type Filter struct {
	Predicate string
	// Fallback marks a question whose answers must not be taken merely because
	// the answer to an earlier one was lost.
	Fallback bool
}

// Answer is one URL from one agent.
type Answer struct {
	Filter int // index in [Request.Filters]
	URL    string
	Agent  netip.AddrPort

	scopes []string // in which it was found
}

// Search runs one round and returns at least one answer, in no fixed order, or
// a [*Failure].
func Search(ctx context.Context, cfg *Config, req *Request) ([]*Answer, error) {
	s := newSearch(cfg, req)
	round, cancel := context.WithTimeout(ctx, s.cfg.Timing.Round)
	s.run(round)
	cancel()
	s.workers.Wait()

	found, firm := s.found()
	// Running out of time is no reason to take a fallback.
	if firm || found && (s.exhausted() || s.fallbackStands()) {
		return s.answers(), nil
	}
	return nil, s.failure(ctx.Err())
}
