// Package ping sends ICMP echo requests that may not be fragmented, and reads the errors that they cause.
package ping

import (
	"context"
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"syscall"
	"time"

	"github.com/mdlayher/socket"
	"golang.org/x/net/icmp"
	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"
	"golang.org/x/sys/unix"
)

// Small is a size that passes wherever anything does.
const Small = 84

// One lost packet must not pass for a size that is too large.
const rounds, roundPatience = 3, 300 * time.Millisecond

// Result is zero if nothing came back, or the process may not ping.
type Result struct {
	// Largest is the size of the largest request that was answered, with its IP header.
	Largest int
	// TooBig says that a router asked for smaller packets.
	TooBig bool
	// Refuser sent any other ICMP error, and Refusal is what the kernel makes of that.
	Refuser netip.Addr
	Refusal syscall.Errno
}

// family is what differs between IPv4 and IPv6.
type family struct {
	domain, protocol, level, recvErr, discover, header int
	request, reply                                     icmp.Type
}

type pinger struct {
	family
	conn *socket.Conn
	// raw says that IPv4 packets arrive with their header.
	raw bool
	// token starts the data of each request, since a raw socket gets everybody's replies.
	token []byte
	Result
}

// Send returns once the largest of sizes is answered or refused, and within a second. card may be empty.
func Send(ctx context.Context, to netip.Addr, card string, sizes ...int) Result {
	p, err := open(ctx, to, card)
	if err != nil {
		return Result{}
	}
	defer p.conn.Close()
	slices.Sort(sizes)
	sizes = slices.Compact(sizes)
	done := func() bool { return p.Largest == sizes[len(sizes)-1] || p.Refuser.IsValid() || ctx.Err() != nil }
	for round := 0; round < rounds && !done(); round++ {
		for _, size := range sizes {
			if size > p.Largest {
				p.send(size)
			}
		}
		wait, cancel := context.WithTimeout(ctx, roundPatience)
		for wait.Err() == nil && !done() {
			p.receive(wait)
		}
		cancel()
		p.readErrors()
	}
	return p.Result
}

func open(ctx context.Context, to netip.Addr, card string) (p *pinger, err error) {
	p = &pinger{token: binary.BigEndian.AppendUint64(nil, rand.Uint64()), family: family{unix.AF_INET6, unix.IPPROTO_ICMPV6, unix.IPPROTO_IPV6,
		unix.IPV6_RECVERR, unix.IPV6_MTU_DISCOVER, ipv6.HeaderLen, ipv6.ICMPTypeEchoRequest, ipv6.ICMPTypeEchoReply}}
	peer6 := &unix.SockaddrInet6{Addr: to.As16()}
	if zone, err := net.InterfaceByName(to.Zone()); err == nil {
		peer6.ZoneId = uint32(zone.Index)
	}
	var peer unix.Sockaddr = peer6
	if to.Is4() {
		peer, p.family = &unix.SockaddrInet4{Addr: to.As4()}, family{unix.AF_INET, unix.IPPROTO_ICMP, unix.IPPROTO_IP,
			unix.IP_RECVERR, unix.IP_MTU_DISCOVER, ipv4.HeaderLen, ipv4.ICMPTypeEcho, ipv4.ICMPTypeEchoReply}
	}
	// The first kind needs net.ipv4.ping_group_range, and the second root.
	if p.conn, err = socket.Socket(p.domain, unix.SOCK_DGRAM, p.protocol, "ping", nil); err != nil {
		if p.conn, err = socket.Socket(p.domain, unix.SOCK_RAW, p.protocol, "ping", nil); err != nil {
			return nil, err
		}
		p.raw = to.Is4()
	}
	if card != "" {
		err = p.conn.SetsockoptString(unix.SOL_SOCKET, unix.SO_BINDTODEVICE, card)
	}
	if err = errors.Join(err, p.conn.SetsockoptInt(p.level, p.recvErr, 1), p.conn.SetsockoptInt(p.level, p.discover, unix.IP_PMTUDISC_DO)); err == nil {
		_, err = p.conn.Connect(ctx, peer)
	}
	if err != nil {
		return nil, errors.Join(err, p.conn.Close())
	}
	return p, nil
}

func (p *pinger) send(size int) {
	const echoHeader = 8
	data := make([]byte, size-p.header-echoHeader)
	copy(data, p.token)
	// The kernel adds IPv6's checksum.
	if packet, err := (&icmp.Message{Type: p.request, Body: &icmp.Echo{Seq: size, Data: data}}).Marshal(nil); err == nil {
		_, _ = p.conn.Write(packet) // one that is not sent is not answered
	}
}

func (p *pinger) receive(ctx context.Context) {
	packet := make([]byte, 128) // the start is enough
	n, _, err := p.conn.Recvfrom(ctx, packet, 0)
	if err != nil {
		p.readErrors()
		return
	}
	if packet = packet[:n]; p.raw && n > 0 {
		packet = packet[min(n, int(packet[0]&0xf)*4):]
	}
	if m, err := icmp.ParseMessage(p.protocol, packet); err == nil && m.Type == p.reply {
		if echo, ok := m.Body.(*icmp.Echo); ok && slices.Equal(echo.Data[:min(len(echo.Data), len(p.token))], p.token) {
			p.Largest = max(p.Largest, echo.Seq)
		}
	}
}

// readErrors empties the socket's error queue; see ip(7).
func (p *pinger) readErrors() {
	raw, err := p.conn.SyscallConn()
	if err != nil {
		return
	}
	_ = raw.Control(func(fd uintptr) { // the socket is open
		for range 64 {
			control := make([]byte, 256)
			_, n, _, _, err := unix.Recvmsg(int(fd), make([]byte, 1), control, unix.MSG_ERRQUEUE|unix.MSG_DONTWAIT)
			if err != nil {
				return
			}
			messages, _ := unix.ParseSocketControlMessage(control[:n]) // the kernel wrote them
			for _, m := range messages {
				p.noteError(m.Data)
			}
		}
	})
}

// noteError reads a struct sock_extended_err, which the sender's socket address follows.
func (p *pinger) noteError(data []byte) {
	var e unix.SockExtendedErr
	n, err := binary.Decode(data, binary.NativeEndian, &e)
	offset, length := n+8, 16
	if p.domain == unix.AF_INET {
		offset, length = n+4, 4
	}
	switch {
	case err != nil:
	case syscall.Errno(e.Errno) == unix.EMSGSIZE:
		p.TooBig = true
	case e.Origin != unix.SO_EE_ORIGIN_LOCAL && len(data) >= offset+length:
		p.Refuser, _ = netip.AddrFromSlice(data[offset : offset+length])
		p.Refusal = syscall.Errno(e.Errno)
	}
}
