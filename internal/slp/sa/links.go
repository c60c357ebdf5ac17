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

// link is an interface.
type link struct {
	net.Interface
	served   bool
	networks []netip.Prefix // each with our address, or the peer's on a point-to-point link
	onLink   []netip.Prefix // further networks, known only from routes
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
		now.all = append(now.all, l)
	}
	return now, now.addOnLinkRoutes(conn)
}

// addOnLinkRoutes finds the network of an address from DHCPv6, which has no
// prefix of its own.
func (ls *links) addOnLinkRoutes(conn *rtnetlink.Conn) error {
	bare := func(l *link) bool {
		return l.Flags&net.FlagBroadcast != 0 && slices.ContainsFunc(l.networks, func(p netip.Prefix) bool { return p.Bits() == 128 })
	}
	if !slices.ContainsFunc(ls.all, bare) {
		return nil
	}
	routes, err := conn.Route.List()
	for _, r := range routes {
		l := ls.byIndex(int(r.Attributes.OutIface))
		if dst, ok := netip.AddrFromSlice(r.Attributes.Dst); ok && bare(l) && r.Family == unix.AF_INET6 && r.Type == unix.RTN_UNICAST && r.Attributes.Gateway == nil {
			l.onLink = append(l.onLink, netip.PrefixFrom(dst, int(r.DstLength)))
		}
	}
	return err
}

func (ls *links) lasting() (addrs []netip.Addr) {
	for _, l := range ls.all {
		addrs = append(addrs, l.addrs...)
	}
	return addrs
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

// reachable returns those of the link's addresses that a peer can connect to:
// the ones in its network, or else the one that it asked. An IPv6 peer may ask
// from its link-local address whatever others it has.
func (l *link) reachable(peer, asked netip.Addr) (list []netip.Addr) {
	for _, addr := range l.addrs {
		shared := func(p netip.Prefix) bool { return p.Contains(addr) && p.Contains(peer) }
		if slices.ContainsFunc(l.networks, shared) || peer.Zone() != "" && addr.Is6() && !addr.IsLinkLocalUnicast() {
			list = append(list, addr)
		}
	}
	if len(list) == 0 && asked.IsValid() {
		return []netip.Addr{asked}
	}
	return list
}

// sourceFor returns an IPv6 address of the link, in the peer's scope if it can.
func (l *link) sourceFor(peer netip.Addr) (best netip.Addr) {
	for _, addr := range l.addrs {
		if addr.Is6() && addr.IsLinkLocalUnicast() == peer.IsLinkLocalUnicast() {
			return addr
		} else if addr.Is6() {
			best = addr
		}
	}
	return best
}

// room returns the size of the largest UDP payload that reaches a peer whole.
func (l *link) room(peer netip.Addr) int {
	const udp, ip4, ip6, minMTU6 = 8, 20, 40, 1280
	switch {
	case peer.Is4():
		return l.MTU - ip4 - udp
	case l.attached(peer):
		return l.MTU - ip6 - udp
	}
	return minMTU6 - ip6 - udp // routers do not fragment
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
			for _, serviceType := range types {
				groups = append(groups, slp.Group6(scope, serviceType))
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

// Interfaces returns the names of the interfaces served at present.
func (s *Server) Interfaces() (names []string) {
	for _, l := range s.links.Load().all {
		if l.served && len(l.networks) > 0 {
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
	if old := s.links.Swap(now); old != nil && !slices.Equal(old.lasting(), now.lasting()) {
		s.directories.changed()
		nudge(s.directories.seek)
	}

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
