package sa

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"

	"github.com/jsimonetti/rtnetlink/v2"
	"golang.org/x/sys/unix"

	"github.com/iscsiboot/iscsiboot/internal/slp"
)

// link is an interface that has an address.
type link struct {
	net.Interface
	served   bool
	networks []netip.Prefix // each with our address, or the peer's on a point-to-point link
	addrs    []netip.Addr   // those that will last
}

// links is a snapshot of the interfaces.
type links struct {
	all []*link
	own []netip.Addr
}

func readLinks(only []string) (*links, error) {
	interfaces, err := net.Interfaces()
	if err != nil {
		return nil, err
	}
	conn, err := rtnetlink.Dial(nil)
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	addresses, err := conn.Address.List()
	if err != nil {
		return nil, err
	}
	now := &links{}
	for _, i := range interfaces {
		l := &link{Interface: i, served: len(only) == 0 || slices.Contains(only, i.Name)}
		for _, a := range addresses {
			if int(a.Index) != i.Index || a.Attributes == nil {
				continue
			}
			peer, _ := netip.AddrFromSlice(a.Attributes.Address)
			own, ok := netip.AddrFromSlice(a.Attributes.Local)
			if !ok {
				own = peer
			}
			own = own.Unmap()
			l.networks = append(l.networks, netip.PrefixFrom(peer.Unmap(), int(a.PrefixLength)))
			now.own = append(now.own, own)
			// A root disk must not depend on a privacy address.
			if own.Is4() || a.Flags&(unix.IFA_F_TEMPORARY|unix.IFA_F_TENTATIVE|unix.IFA_F_DADFAILED) == 0 {
				l.addrs = append(l.addrs, own)
			}
		}
		if len(l.networks) > 0 {
			now.all = append(now.all, l)
		}
	}
	return now, nil
}

// find returns the first link that want accepts, or an empty one.
func (ls *links) find(want func(*link) bool) *link {
	if i := slices.IndexFunc(ls.all, want); i >= 0 {
		return ls.all[i]
	}
	return &link{}
}

func (ls *links) byIndex(index int) *link {
	return ls.find(func(l *link) bool { return l.Index == index })
}

func (ls *links) byAddr(own netip.Addr) *link {
	return ls.find(func(l *link) bool {
		return l.Name == own.Zone() || own.Zone() == "" && slices.Contains(l.addrs, own)
	})
}

// sourceFor returns the IPv6 address of the link that suits a peer best.
func (l *link) sourceFor(peer netip.Addr) (best netip.Addr) {
	for _, addr := range l.addrs {
		if addr.Is6() && (!best.IsValid() || addr.IsLinkLocalUnicast() == peer.IsLinkLocalUnicast() && best.IsLinkLocalUnicast() != peer.IsLinkLocalUnicast()) {
			best = addr
		}
	}
	return best
}

// groups returns the multicast groups in which requests for the service types
// reach the link. The site-local ones need more than a link-local address (RFC
// 3111 section 4.2.1).
func (l *link) groups(types []string) []netip.Addr {
	if !l.served || l.Flags&net.FlagMulticast == 0 {
		return nil
	}
	var groups []netip.Addr
	for _, network := range l.networks {
		if network.Addr().Is4() {
			groups = append(groups, slp.Group())
			continue
		}
		scopes := []byte{scopeLink, scopeSite}
		if network.Addr().IsLinkLocalUnicast() {
			scopes = scopes[:1]
		}
		for _, scope := range scopes {
			groups = append(groups, netip.AddrFrom16([16]byte{0xff, scope, 14: 0x01, 0x16})) // for attribute requests
			for _, serviceType := range types {
				groups = append(groups, group6(scope, serviceType))
			}
		}
	}
	slices.SortFunc(groups, netip.Addr.Compare)
	return slices.Compact(groups)
}

// Scopes of IPv6 multicast.
const (
	scopeLink = 2
	scopeSite = 5
)

func group6(scope byte, serviceType string) netip.Addr {
	if serviceType == slp.TypeDirectoryAgent {
		return netip.AddrFrom16([16]byte{0xff, scope, 14: 0x01, 0x23})
	}
	var hash uint16
	for _, b := range []byte(serviceType) {
		hash = hash*33 + uint16(b)
	}
	return netip.AddrFrom16([16]byte{0xff, scope, 13: 1, 0x10 | byte(hash>>8&3), byte(hash)})
}

// Interfaces returns the names of the interfaces served at present.
func (s *Server) Interfaces() (names []string) {
	for _, l := range s.links.Load().all {
		if l.served {
			names = append(names, l.Name)
		}
	}
	return names
}

// followAddresses keeps up with the network, which at a server's own boot may
// come up after us.
func (s *Server) followAddresses() error {
	for {
		// ENOBUFS says that events were lost, and refresh does not need them.
		if _, err := s.changes.Receive(); err != nil && !errors.Is(err, unix.ENOBUFS) {
			return fmt.Errorf("watching addresses: %w", err)
		}
		if err := s.refresh(); err != nil {
			s.cfg.Log.Infof("warning: %v", err)
		}
	}
}

type membership struct {
	index int
	group netip.Addr
}

// refresh takes a new snapshot, and is in exactly the groups that it calls for:
// Linux allows a socket few memberships, 20 by default for IPv4.
func (s *Server) refresh() error {
	s.refreshing.Lock()
	defer s.refreshing.Unlock()
	now, err := readLinks(s.cfg.Interfaces)
	if err != nil {
		return fmt.Errorf("listing interfaces: %w", err)
	}
	s.links.Store(now)

	types := s.agent.Load().types
	for m := range s.joined {
		if !slices.Contains(now.byIndex(m.index).groups(types), m.group) {
			_ = s.socketFor(m.group).LeaveGroup(&net.Interface{Index: m.index}, &net.UDPAddr{IP: m.group.AsSlice()}) // the interface may be gone
			delete(s.joined, m)
		}
	}
	for _, l := range now.all {
		for _, group := range l.groups(types) {
			m, socket := membership{l.Index, group}, s.socketFor(group)
			if s.joined[m] || socket == nil {
				continue
			}
			if err := socket.JoinGroup(&l.Interface, &net.UDPAddr{IP: group.AsSlice()}); err != nil {
				s.cfg.Log.Infof("warning: multicast to %s will not be heard on %s: %v; choose interfaces with --interface, "+
					"or raise net.ipv4.igmp_max_memberships and net.core.optmem_max", group, l.Name, err)
				break
			}
			s.joined[m] = true
			s.cfg.Log.Debugf("joined %s on %s", group, l.Name)
		}
	}
	return nil
}
