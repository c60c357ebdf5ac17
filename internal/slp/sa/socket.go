package sa

import (
	"encoding/binary"
	"errors"
	"net"
	"net/netip"

	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"
	"golang.org/x/sys/unix"

	"github.com/iscsiboot/iscsiboot/internal/slp"
)

// receiveBuffer holds the requests of a rack that powers on at once.
const receiveBuffer = 4 << 20

// socket is the UDP socket of one address family.
type socket struct {
	*net.UDPConn
	member
	control []byte // only receive uses it
}

type member interface {
	JoinGroup(*net.Interface, net.Addr) error
	LeaveGroup(*net.Interface, net.Addr) error
}

// route is the way that a datagram came or is to go.
type route struct {
	peer  netip.AddrPort
	index int        // of the interface
	to    netip.Addr // where a request was sent
	// local is that address too or, if it is a group's, ours towards the peer,
	// which only IPv4 supplies.
	local netip.Addr
}

func listenUDP(network string, port uint16) (*socket, error) {
	conn, err := net.ListenUDP(network, &net.UDPAddr{Port: int(port)})
	if err != nil {
		return nil, err
	}
	s := &socket{UDPConn: conn, control: make([]byte, unix.CmsgSpace(unix.SizeofInet6Pktinfo))}
	if network == "udp4" {
		p := ipv4.NewPacketConn(conn)
		s.member, err = p, errors.Join(p.SetControlMessage(ipv4.FlagInterface, true), p.SetMulticastTTL(slp.MulticastTTL))
	} else {
		p := ipv6.NewPacketConn(conn)
		s.member, err = p, errors.Join(p.SetControlMessage(ipv6.FlagInterface, true), p.SetMulticastHopLimit(slp.MulticastTTL))
	}
	if err = errors.Join(err, conn.SetReadBuffer(receiveBuffer)); err != nil {
		conn.Close()
		return nil, err
	}
	return s, nil
}

// receive reads the packet information itself, since package ipv4 would drop
// the local address.
func (s *socket) receive(buf []byte) ([]byte, route, error) {
	n, controlLen, _, from, err := s.ReadMsgUDPAddrPort(buf, s.control)
	if err != nil {
		return nil, route{}, err
	}
	r := route{peer: from}
	messages, _ := unix.ParseSocketControlMessage(s.control[:controlLen])
	for _, m := range messages {
		switch {
		case m.Header.Level == unix.IPPROTO_IP && m.Header.Type == unix.IP_PKTINFO:
			var info unix.Inet4Pktinfo
			_, _ = binary.Decode(m.Data, binary.NativeEndian, &info) // without it, no interface is served
			r.index, r.to, r.local = int(info.Ifindex), netip.AddrFrom4(info.Addr), netip.AddrFrom4(info.Spec_dst)
		case m.Header.Level == unix.IPPROTO_IPV6 && m.Header.Type == unix.IPV6_PKTINFO:
			var info unix.Inet6Pktinfo
			_, _ = binary.Decode(m.Data, binary.NativeEndian, &info)
			if r.index, r.to = int(info.Ifindex), netip.AddrFrom16(info.Addr); !r.to.IsMulticast() {
				r.local = r.to
			}
		}
	}
	return buf[:n], r, nil
}

// send sends from the route's local address, if it has one. It drops what the
// socket has no room for, so that replies stuck behind ARP never hold up the
// next request.
func (s *socket) send(data []byte, r route) error {
	raw, err := s.SyscallConn()
	if err != nil {
		return err
	}
	var control []byte
	var peer unix.Sockaddr
	if addr := r.peer.Addr(); addr.Is4() {
		var info unix.Inet4Pktinfo
		copy(info.Spec_dst[:], r.local.AsSlice())
		if addr.IsMulticast() {
			info.Ifindex = int32(r.index)
		}
		control, peer = unix.PktInfo4(&info), &unix.SockaddrInet4{Addr: addr.As4(), Port: int(r.peer.Port())}
	} else {
		info := unix.Inet6Pktinfo{Addr: r.local.As16()}
		if addr.IsMulticast() || addr.IsLinkLocalUnicast() || r.local.IsLinkLocalUnicast() {
			info.Ifindex = uint32(r.index)
		}
		control, peer = unix.PktInfo6(&info), &unix.SockaddrInet6{Addr: addr.As16(), Port: int(r.peer.Port())}
	}
	controlErr := raw.Control(func(fd uintptr) { err = unix.Sendmsg(int(fd), data, control, peer, unix.MSG_DONTWAIT) })
	return errors.Join(controlErr, err)
}
