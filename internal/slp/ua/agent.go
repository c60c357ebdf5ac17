package ua

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"slices"

	"github.com/iscsiboot/iscsiboot/internal/network/hostport"
	"github.com/iscsiboot/iscsiboot/internal/slp"
)

// tcpAfter is how many datagrams a live agent may leave unanswered before TCP
// is tried as well. OpenSLP's oversized replies travel as IP fragments, which
// firewalls drop.
const tcpAfter = 3

// agent is a Service or Directory Agent, configured or discovered. Each is
// asked every question by unicast, because only then does it say "no match".
type agent struct {
	addr      netip.AddrPort
	conn      net.Conn   // nil until first needed
	questions []question // one for each filter
	trouble   error      // the last failure to reach or understand it

	advertised bool
	scopes     []string // from its advert
}

// question is how far one agent has got with one filter.
type question struct {
	sent    int
	replied bool          // something came, if only "busy" or a part
	done    bool          // the reply is final
	code    slp.ErrorCode // of the last reply
	urls    []string
	useless string // a URL that failed the request's check, and why

	overflowed bool
	tcp        tcpState
}

type tcpState int

const (
	tcpUntried tcpState = iota
	tcpRunning
	tcpFailed
)

func (a *agent) heard() bool {
	return slices.ContainsFunc(a.questions, func(q question) bool { return q.replied })
}

func (a *agent) owes() bool {
	return slices.ContainsFunc(a.questions, func(q question) bool { return !q.done })
}

// fetching reports whether the rest of an overflowing reply is on its way.
func (a *agent) fetching() bool {
	return slices.ContainsFunc(a.questions, func(q question) bool { return q.overflowed && !q.done && q.tcp == tcpRunning })
}

func (a *agent) String() string {
	if a.addr.Port() == slp.Port {
		return a.addr.Addr().String()
	}
	return a.addr.String()
}

// agentAt finds or adds an agent. It returns nil for one that is not to be used.
func (s *search) agentAt(addr netip.AddrPort) *agent {
	if i := slices.IndexFunc(s.agents, func(a *agent) bool { return a.addr == addr }); i >= 0 {
		return s.agents[i]
	}
	switch {
	case addr.Addr().IsMulticast():
		s.note(fmt.Sprintf("%v is a group, not an agent", addr.Addr()))
		return nil
	case s.cfg.Believe != nil && !s.cfg.Believe(addr.Addr()):
		s.note(fmt.Sprintf("%v is not trusted", addr.Addr()))
		return nil
	case len(s.agents) == maxAgents:
		s.note(fmt.Sprintf("agents after the first %d were ignored", maxAgents))
		return nil
	}
	a := &agent{addr: addr, questions: make([]question, len(s.req.Filters))}
	s.agents = append(s.agents, a)
	return a
}

// configure starts asking an agent from the settings. A name is looked up on
// the side, so that slow DNS holds up nobody else.
func (s *search) configure(ctx context.Context, name string) {
	server, err := hostport.Parse(name, slp.Port)
	if err != nil {
		s.note(err.Error())
		return
	}
	add := func(addr netip.Addr) {
		for _, addr := range hostport.OnLinks(addr.Unmap(), s.cfg.Interfaces) {
			if a := s.agentAt(netip.AddrPortFrom(addr, server.Port)); a != nil && a.conn == nil {
				s.debugf("asking %s", a)
				s.ask(ctx, a)
			}
		}
	}
	if addr, err := netip.ParseAddr(server.Host); err == nil {
		add(addr)
		return
	}
	s.resolving = append(s.resolving, name)
	s.workers.Go(func() {
		addrs, err := s.cfg.Resolver.LookupNetIP(ctx, "ip", server.Host)
		s.post(ctx, func() {
			s.resolving = slices.DeleteFunc(s.resolving, func(n string) bool { return n == name })
			if err != nil {
				s.note(err.Error())
			}
			for _, addr := range addrs {
				add(addr)
			}
		})
	})
}

// ask sends a its open questions.
func (s *search) ask(ctx context.Context, a *agent) {
	if s.cfg.AnyScope && !a.advertised {
		s.askScopes(ctx, a)
		return
	}
	for i := range a.questions {
		q := &a.questions[i]
		if q.done || q.overflowed && q.tcp == tcpRunning {
			continue
		}
		request, err := s.encode(i, a, nil)
		if err != nil {
			a.trouble = err
			continue
		}
		if len(request) > slp.MTU || q.sent >= tcpAfter && a.heard() && !q.replied {
			s.fetch(ctx, a, i)
		}
		if len(request) <= slp.MTU {
			q.sent++
			if err := s.send(ctx, a, request); err != nil {
				a.trouble = err
			}
		}
	}
}

// askScopes asks for a's advert, not knowing which kind of agent it is.
func (s *search) askScopes(ctx context.Context, a *agent) {
	for i := s.findDirectoryAgents(); i <= s.findServiceAgents(); i++ {
		request, err := s.encode(i, a, nil)
		if err == nil {
			err = s.send(ctx, a, request)
		}
		if err != nil {
			a.trouble = err
		}
	}
}

// receive takes a message from a, however it came.
func (s *search) receive(ctx context.Context, a *agent, m slp.Message) {
	i := s.questionOf(m)
	if i > s.findServiceAgents() || goingDown(m) {
		return
	}
	switch body := m.Body.(type) {
	case *slp.DAAdvert:
		s.advertised(ctx, a, "Directory Agent", body.Scopes)
	case *slp.SAAdvert:
		s.advertised(ctx, a, "agent", body.Scopes)
	case *slp.SrvRply:
		if i < len(a.questions) && !a.questions[i].done {
			s.replied(ctx, a, i, body, m.Overflow)
		}
	}
}

// replied takes a's reply to question i.
func (s *search) replied(ctx context.Context, a *agent, i int, reply *slp.SrvRply, overflow bool) {
	q := &a.questions[i]
	first := !q.replied
	q.replied, q.code = true, reply.Error
	predicate := s.req.Filters[i].Predicate
	switch {
	case reply.Error != 0:
		s.debugf("%s answers %s with %v", a, predicate, reply.Error)
		q.done = reply.Error != slp.DABusyNow && reply.Error != slp.InternalError
	case overflow:
		s.debugf("%s has more for %s than fits a datagram", a, predicate)
		s.keep(a, q, reply)
		q.overflowed = true
		q.done = q.tcp == tcpFailed && len(q.urls) > 0
		s.fetch(ctx, a, i)
	default:
		s.debugf("%s answers %s with %d URLs", a, predicate, len(reply.Entries))
		s.keep(a, q, reply)
		q.done = true
	}
	// "No match" changes nothing, so it must not prolong the search.
	if len(q.urls) > 0 && (first || q.done) {
		s.news()
	}
}

// keep replaces the URLs of q with the usable ones of reply.
func (s *search) keep(a *agent, q *question, reply *slp.SrvRply) {
	q.urls = nil
	for _, entry := range reply.Entries[:min(len(reply.Entries), maxURLs)] {
		err := s.req.Check(entry.URL, a.addr.Addr())
		if err == nil {
			q.urls = append(q.urls, entry.URL)
		} else if q.useless == "" {
			q.useless = fmt.Sprintf("%.300q (%.200v)", entry.URL, err)
			s.debugf("ignoring %s", q.useless)
		}
	}
}
