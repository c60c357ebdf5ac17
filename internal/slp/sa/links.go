package sa

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"

	"golang.org/x/net/ipv4"
	"golang.org/x/sys/unix"

	"github.com/iscsiboot/iscsiboot/internal/slp"
)

// links is a snapshot of the interfaces that have an IPv4 address.
type links struct {
	own []netip.Addr // of all interfaces

	served      []int // indexes
	servedNames []string
	servedAddrs []netip.Addr
}

// Interfaces returns the names of the interfaces served at present.
func (s *Server) Interfaces() []string { return s.links.Load().servedNames }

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

// refresh takes a new snapshot, and is in the group on exactly the served
// interfaces: Linux allows a socket few memberships, 20 by default.
func (s *Server) refresh() error {
	all, err := net.Interfaces()
	if err != nil {
		return fmt.Errorf("listing interfaces: %w", err)
	}
	var now links
	var join []net.Interface
	for _, link := range all {
		addrs := ipv4Addrs(link)
		now.own = append(now.own, addrs...)
		if len(addrs) == 0 || len(s.cfg.Interfaces) > 0 && !slices.Contains(s.cfg.Interfaces, link.Name) {
			continue
		}
		now.served = append(now.served, link.Index)
		now.servedNames = append(now.servedNames, link.Name)
		now.servedAddrs = append(now.servedAddrs, addrs...)
		if link.Flags&net.FlagMulticast != 0 && !s.joined[link.Index] {
			join = append(join, link)
		}
	}
	s.links.Store(&now)

	conn, group := ipv4.NewPacketConn(s.udp), &net.UDPAddr{IP: slp.Group().AsSlice()}
	for index := range s.joined {
		if !slices.Contains(now.served, index) {
			_ = conn.LeaveGroup(&net.Interface{Index: index}, group) // the interface may be gone
			delete(s.joined, index)
		}
	}
	for _, link := range join {
		if err := conn.JoinGroup(&link, group); err != nil {
			s.cfg.Log.Infof("warning: multicast will not be heard on %s: %v; choose interfaces with --interface, or raise net.ipv4.igmp_max_memberships", link.Name, err)
			continue
		}
		s.joined[link.Index] = true
		s.cfg.Log.Debugf("joined %s on %s", slp.Group(), link.Name)
	}
	return nil
}

// ipv4Addrs returns none for an interface that has just vanished.
func ipv4Addrs(link net.Interface) []netip.Addr {
	var list []netip.Addr
	addrs, _ := link.Addrs()
	for _, addr := range addrs {
		if prefix, err := netip.ParsePrefix(addr.String()); err == nil && prefix.Addr().Is4() {
			list = append(list, prefix.Addr())
		}
	}
	return list
}

// packetInfo reads IP_PKTINFO. Package ipv4 would drop its local address.
func packetInfo(control []byte) (info unix.Inet4Pktinfo, ok bool) {
	messages, _ := unix.ParseSocketControlMessage(control)
	for _, m := range messages {
		if m.Header.Level == unix.IPPROTO_IP && m.Header.Type == unix.IP_PKTINFO {
			_, err := binary.Decode(m.Data, binary.NativeEndian, &info)
			return info, err == nil
		}
	}
	return info, false
}
