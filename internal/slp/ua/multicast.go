package ua

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/iscsiboot/iscsiboot/internal/progress"
	"github.com/iscsiboot/iscsiboot/internal/slp"
)

// reach is a kind of multicast: IPv4's, or IPv6's with this scope.
type reach byte

const (
	overIPv4 reach = 0
	overLink reach = 2
	overSite reach = 5
)

func (r reach) group(serviceType string) netip.Addr {
	if r == overIPv4 {
		return slp.Group()
	}
	return slp.Group6(byte(r), serviceType)
}

// way is one kind of multicast on one interface.
type way struct {
	link *net.Interface
	reach
	// spare marks IPv6 where the host has IPv4 and no IPv6 address but the
	// link-local one. That is most hosts, and seldom means that IPv6 is in use.
	spare bool
}

// group is the sockets that multicast. Replies come by unicast, so they join
// nothing and need no privilege.
type group struct {
	ways         []way
	conn4, conn6 *net.UDPConn // nil until first needed
}

func (g *group) active() bool { return g != nil && len(g.ways) > 0 }

func (g *group) describe(serviceType string) string {
	var parts []string
	for _, r := range [...]reach{overIPv4, overLink, overSite} {
		var names []string
		for _, w := range g.ways {
			if w.reach == r {
				names = append(names, w.link.Name)
			}
		}
		if names != nil {
			parts = append(parts, r.group(serviceType).String()+" on "+strings.Join(names, ", "))
		}
	}
	return "multicast " + strings.Join(parts, " and ")
}

func (s *search) startMulticast(ctx context.Context) {
	s.group = &group{}
	for _, name := range s.cfg.Interfaces {
		if err := s.group.add(name); err != nil {
			s.note(fmt.Sprintf("cannot multicast on %s: %s", name, progress.Brief(err)))
		}
	}
	if !s.group.active() {
		s.note("there is no interface to multicast on")
		return
	}
	s.debugf("asking by %s", s.group.describe(s.req.Type))
	s.multicast(ctx)
}

// add finds the ways of an interface. A group's scope must not exceed that of
// the source address (RFC 3111 section 4.2.2).
func (g *group) add(name string) error {
	link, err := net.InterfaceByName(name)
	if err != nil {
		return err
	}
	addrs, err := link.Addrs()
	var has4, has6, global bool
	for _, a := range addrs {
		if prefix, _ := netip.ParsePrefix(a.String()); prefix.Addr().Is4() {
			has4 = true
		} else {
			has6, global = true, global || prefix.Addr().IsGlobalUnicast()
		}
	}
	if has4 {
		g.ways = append(g.ways, way{link: link, reach: overIPv4})
	}
	if has6 {
		g.ways = append(g.ways, way{link: link, reach: overLink, spare: has4 && !global})
	}
	if global {
		g.ways = append(g.ways, way{link: link, reach: overSite})
	}
	return err
}

// multicast sends each filter, and looks for Directory Agents alongside.
//
// Agents keep silent about a multicast request that matches nothing or names
// another scope. So when nothing has been found for a while it also asks who is
// there, which lets the failure say what they have against the request.
func (s *search) multicast(ctx context.Context) {
	if !s.group.active() {
		return
	}
	found, _ := s.found()
	wide := s.widened && !found
	first, last := 0, s.findDirectoryAgents()
	if s.cfg.AnyScope {
		first = last
	}
	if wide && !s.req.Quiet || s.cfg.AnyScope {
		last = s.findServiceAgents()
	}
	for _, w := range s.group.ways {
		for i := first; i <= last && (wide || !w.spare); i++ {
			request, err := s.encode(i, nil, s.responders(i, w))
			if err != nil || len(request) > slp.MTU {
				// Convergence ends here (RFC 2608 section 8.1).
				s.note("a request is too long to multicast")
			} else if err := s.sendToGroup(ctx, w, s.typeOf(i), request); err != nil && !errors.Is(err, net.ErrClosed) {
				s.note(fmt.Sprintf("cannot multicast to %v on %s: %s", w.group(s.req.Type), w.link.Name, progress.Brief(err)))
			}
		}
	}
}

func (s *search) sendToGroup(ctx context.Context, w way, serviceType string, request []byte) error {
	// Naming the interface spares the need for a route.
	conn, network, level, option := &s.group.conn4, "udp4", unix.IPPROTO_IP, unix.IP_MULTICAST_TTL
	via := unix.PktInfo4(&unix.Inet4Pktinfo{Ifindex: int32(w.link.Index)})
	if w.reach != overIPv4 {
		conn, network, level, option = &s.group.conn6, "udp6", unix.IPPROTO_IPV6, unix.IPV6_MULTICAST_HOPS
		via = unix.PktInfo6(&unix.Inet6Pktinfo{Ifindex: uint32(w.link.Index)})
	}
	if *conn == nil {
		config := net.ListenConfig{Control: func(_, _ string, raw syscall.RawConn) error {
			var optErr error
			err := raw.Control(func(fd uintptr) { optErr = unix.SetsockoptInt(int(fd), level, option, slp.MulticastTTL) })
			return errors.Join(err, optErr)
		}}
		opened, err := config.ListenPacket(ctx, network, ":0")
		if err != nil {
			return err
		}
		udp, _ := opened.(*net.UDPConn)
		*conn = udp
		s.closeAtEnd(ctx, udp)
		s.workers.Go(func() { s.readGroup(ctx, udp) })
	}
	_, _, err := (*conn).WriteMsgUDPAddrPort(request, via, netip.AddrPortFrom(w.group(serviceType), slp.Port))
	return err
}

// responders returns the previous-responder list of question i. A link-local
// address means somebody else on another link.
func (s *search) responders(i int, w way) []string {
	var list []string
	for _, a := range s.agents {
		answered, addr := a.advertised || a.heard() && !s.cfg.AnyScope, a.addr.Addr()
		if i < len(a.questions) {
			answered = a.questions[i].replied
		}
		if answered && a.addr.Port() == slp.Port && addr.Is4() == (w.reach == overIPv4) && (addr.Zone() == "" || addr.Zone() == w.link.Name) {
			list = append(list, addr.WithZone("").String())
		}
	}
	return list
}

func (s *search) readGroup(ctx context.Context, conn *net.UDPConn) {
	buf := make([]byte, maxDatagram)
	for {
		n, from, err := conn.ReadFromUDPAddrPort(buf)
		if err != nil {
			return
		}
		m, err := slp.Decode(buf[:n])
		if m.Body == nil || s.questionOf(m) > s.findServiceAgents() {
			continue
		}
		// Whatever port a reply leaves from, its agent listens on SLP's.
		addr := netip.AddrPortFrom(from.Addr().Unmap(), slp.Port)
		if !s.post(ctx, func() { s.receiveFromGroup(ctx, addr, m, err) }) {
			return
		}
	}
}

func (s *search) receiveFromGroup(ctx context.Context, from netip.AddrPort, m slp.Message, decodeErr error) {
	if goingDown(m) {
		return
	}
	switch a := s.agentAt(from); {
	case a == nil:
	case decodeErr != nil:
		a.trouble = fmt.Errorf("unreadable reply: %w", decodeErr)
	default:
		s.receive(ctx, a, m)
	}
}

// goingDown recognises a Directory Agent's farewell (RFC 2608 section 8.5).
func goingDown(m slp.Message) bool {
	advert, ok := m.Body.(*slp.DAAdvert)
	return ok && (advert.Error != 0 || advert.Booted == 0)
}

func (s *search) advertised(ctx context.Context, a *agent, kind string, scopes []string) {
	if a.advertised {
		return
	}
	a.advertised, a.scopes = true, scopes
	s.debugf("found %s %s with scopes %.100s", kind, a, strings.Join(scopes, ","))
	s.ask(ctx, a)
	s.news()
}
