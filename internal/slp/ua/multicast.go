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

	"github.com/iscsiboot/iscsiboot/internal/slp"
)

// multicastTTL is the default of RFC 2608 section 6.1.
const multicastTTL = 255

// group is the socket that multicasts. Replies come by unicast, so it joins
// nothing and needs no privilege.
type group struct {
	conn  *net.UDPConn
	links []*net.Interface
}

func (g *group) active() bool { return g != nil && g.conn != nil }

func (g *group) String() string {
	names := make([]string, len(g.links))
	for i, link := range g.links {
		names[i] = link.Name
	}
	return fmt.Sprintf("multicast %s on %s", slp.Group(), strings.Join(names, ", "))
}

func (s *search) startMulticast(ctx context.Context) {
	s.group = &group{}
	for _, name := range s.cfg.Interfaces {
		link, err := net.InterfaceByName(name)
		if err != nil {
			s.note(fmt.Sprintf("cannot multicast on %s: %s", name, brief(err)))
			continue
		}
		s.group.links = append(s.group.links, link)
	}
	if len(s.group.links) == 0 {
		s.note("there is no interface to multicast on")
		return
	}
	conn, err := listen(ctx)
	if err != nil {
		s.note("cannot multicast: " + brief(err))
		return
	}
	s.group.conn = conn
	s.closeAtEnd(ctx, conn)
	s.workers.Go(func() { s.readGroup(ctx, conn) })
	s.debugf("asking by %s", s.group)
	s.multicast()
}

func listen(ctx context.Context) (*net.UDPConn, error) {
	config := net.ListenConfig{Control: func(_, _ string, raw syscall.RawConn) error {
		var optErr error
		err := raw.Control(func(fd uintptr) {
			optErr = unix.SetsockoptInt(int(fd), unix.IPPROTO_IP, unix.IP_MULTICAST_TTL, multicastTTL)
		})
		return errors.Join(err, optErr)
	}}
	conn, err := config.ListenPacket(ctx, "udp4", ":0")
	if err != nil {
		return nil, err
	}
	udp, _ := conn.(*net.UDPConn)
	return udp, nil
}

// multicast sends each filter, and looks for Directory Agents alongside.
//
// Agents keep silent about a multicast request that matches nothing or names
// another scope. So when nothing has been found for a while it also asks who is
// there, which lets the failure say what they have against the request.
func (s *search) multicast() {
	if !s.group.active() {
		return
	}
	last := s.findDirectoryAgents()
	if found, _ := s.found(); s.widened && !found {
		last = s.findServiceAgents()
	}
	to := netip.AddrPortFrom(slp.Group(), slp.Port)
	for i := range last + 1 {
		request, err := s.encode(i, true, s.responders(i))
		if err != nil || len(request) > slp.MTU {
			// Convergence ends here (RFC 2608 section 8.1).
			s.note("a request is too long to multicast")
			continue
		}
		for _, link := range s.group.links {
			// Naming the interface spares the need for a route.
			via := unix.PktInfo4(&unix.Inet4Pktinfo{Ifindex: int32(link.Index)})
			if _, _, err := s.group.conn.WriteMsgUDPAddrPort(request, via, to); err != nil && !errors.Is(err, net.ErrClosed) {
				s.note(fmt.Sprintf("cannot multicast on %s: %s", link.Name, brief(err)))
			}
		}
	}
}

// responders returns the previous-responder list of question i.
func (s *search) responders(i int) []string {
	var list []string
	for _, a := range s.agents {
		answered := a.advertised || a.heard()
		if i < len(a.questions) {
			answered = a.questions[i].replied
		}
		if answered && a.addr.Addr().Is4() && a.addr.Port() == slp.Port {
			list = append(list, a.addr.Addr().String())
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
	if advert, ok := m.Body.(*slp.DAAdvert); ok && (advert.Error != 0 || advert.Booted == 0) {
		return // going down (RFC 2608 section 8.5)
	}
	a := s.agentAt(from)
	if a == nil {
		return
	}
	if decodeErr != nil {
		a.trouble = fmt.Errorf("unreadable reply: %w", decodeErr)
		return
	}
	switch body := m.Body.(type) {
	case *slp.DAAdvert:
		s.advertised(ctx, a, "Directory Agent", body.Scopes)
	case *slp.SAAdvert:
		s.advertised(ctx, a, "agent", body.Scopes)
	default:
		s.receive(ctx, a, m)
	}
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
