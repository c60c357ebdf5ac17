package dhcp

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"net"
	"net/netip"

	"github.com/mdlayher/socket"
	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"
)

// maxPacket holds a jumbo frame; the client asks for far less (option 57).
const maxPacket = 9216

// rawSocket carries DHCP on one interface. Unlike a UDP socket it leaves the
// client port, and the packets sent to it, to any other DHCP client on the host.
type rawSocket struct {
	conn    *socket.Conn
	servers unix.Sockaddr // reaches all on the link
	buf     []byte
}

// openSocket4 carries IPv4 packets, and needs no address.
func openSocket4(index int, mac net.HardwareAddr) (*rawSocket, error) {
	broadcast := &unix.SockaddrLinklayer{
		Protocol: binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, unix.ETH_P_IP)),
		Ifindex:  index,
		Halen:    6,
		Addr:     [8]byte{0xff, 0xff, 0xff, 0xff, 0xff, 0xff},
	}
	// With protocol 0 nothing is queued before the filter is in place, and
	// bind has no earlier hook to remove, which would take an RCU grace period.
	return openSocket(unix.AF_PACKET, unix.SOCK_DGRAM, 0, filter(mac), broadcast,
		func(conn *socket.Conn) error { return conn.Bind(broadcast) })
}

// openSocket6 carries UDP datagrams with their header. The kernel picks the
// source address, joins fragments and sees to the checksum.
func openSocket6(index int) (*rawSocket, error) {
	const checksumOffset = 6
	// All_DHCP_Relay_Agents_and_Servers (RFC 8415 section 7.1).
	servers := &unix.SockaddrInet6{Addr: [16]byte{0xff, 2, 13: 1, 15: 2}, ZoneId: uint32(index)}
	return openSocket(unix.AF_INET6, unix.SOCK_RAW, protocolUDP, []bpf.Instruction{
		bpf.LoadExtension{Num: bpf.ExtInterfaceIndex},
		bpf.JumpIf{Cond: bpf.JumpNotEqual, Val: uint32(index), SkipTrue: 3},
		bpf.LoadAbsolute{Off: 2, Size: 2},
		bpf.JumpIf{Cond: bpf.JumpNotEqual, Val: clientPort6, SkipTrue: 1},
		bpf.RetConstant{Val: math.MaxUint16},
		bpf.RetConstant{Val: 0},
	}, servers, func(conn *socket.Conn) error {
		return conn.SetsockoptInt(unix.SOL_RAW, unix.IPV6_CHECKSUM, checksumOffset)
	})
}

func openSocket(domain, kind, protocol int, filter []bpf.Instruction, servers unix.Sockaddr, setUp func(*socket.Conn) error) (*rawSocket, error) {
	program, err := bpf.Assemble(filter)
	if err != nil {
		return nil, fmt.Errorf("assemble packet filter: %w", err)
	}
	conn, err := socket.Socket(domain, kind, protocol, "dhcp", nil)
	if err != nil {
		return nil, fmt.Errorf("open a socket for DHCP: %w", err)
	}
	s := &rawSocket{conn: conn, servers: servers, buf: make([]byte, maxPacket)}
	if err = conn.SetBPF(program); err == nil {
		err = setUp(conn)
	}
	if err != nil {
		s.close()
		return nil, fmt.Errorf("set up a socket for DHCP: %w", err)
	}
	return s, nil
}

// filter passes whole UDP datagrams to the client port whose chaddr is mac,
// so that neither disk traffic nor a booting rack fills the socket's queue.
func filter(mac net.HardwareAddr) []bpf.Instruction {
	const chaddr = udpHeaderLen + chaddrAt
	return []bpf.Instruction{
		bpf.LoadAbsolute{Off: 9, Size: 1},
		bpf.JumpIf{Cond: bpf.JumpNotEqual, Val: protocolUDP, SkipTrue: 10},
		bpf.LoadAbsolute{Off: 6, Size: 2},
		bpf.JumpIf{Cond: bpf.JumpBitsSet, Val: fragmentBits, SkipTrue: 8},
		bpf.LoadMemShift{Off: 0},
		bpf.LoadIndirect{Off: 2, Size: 2},
		bpf.JumpIf{Cond: bpf.JumpNotEqual, Val: clientPort, SkipTrue: 5},
		bpf.LoadIndirect{Off: chaddr, Size: 4},
		bpf.JumpIf{Cond: bpf.JumpNotEqual, Val: binary.BigEndian.Uint32(mac), SkipTrue: 3},
		bpf.LoadIndirect{Off: chaddr + 4, Size: 2},
		bpf.JumpIf{Cond: bpf.JumpNotEqual, Val: uint32(binary.BigEndian.Uint16(mac[4:])), SkipTrue: 1},
		bpf.RetConstant{Val: maxPacket},
		bpf.RetConstant{Val: 0},
	}
}

func (s *rawSocket) send(ctx context.Context, packet []byte) error {
	_, err := s.conn.Sendmsg(ctx, packet, nil, s.servers, 0)
	if errors.Is(err, unix.ENOBUFS) {
		return nil // dropped by the driver: as good as lost on the wire
	}
	return err
}

// route sends an IPv4 packet through the kernel's routing and ARP, which a
// packet socket goes round.
func route(index int, dst netip.Addr, packet []byte) error {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, unix.IPPROTO_RAW)
	if err == nil {
		defer unix.Close(fd)
		_, err = unix.SendmsgN(fd, packet, unix.PktInfo4(&unix.Inet4Pktinfo{Ifindex: int32(index)}), &unix.SockaddrInet4{Addr: dst.As4()}, 0)
	}
	if err != nil {
		return fmt.Errorf("send to DHCP server %s: %w", dst, err)
	}
	return nil
}

// receive returns the next packet, which is valid until the next call, and its
// sender if that has an IPv6 address. Cancelling ctx closes the socket.
func (s *rawSocket) receive(ctx context.Context) (from netip.Addr, packet []byte, err error) {
	// Recvmsg is deaf to cancellation when ctx also has a deadline.
	defer context.AfterFunc(ctx, func() {
		if errors.Is(ctx.Err(), context.Canceled) {
			s.close()
		}
	})()
	n, _, _, sender, err := s.conn.Recvmsg(ctx, s.buf, nil, 0)
	if err != nil {
		return from, nil, err
	}
	return senderOf(sender), s.buf[:n], nil
}

// queued is receive without waiting. The packet is nil if there is none.
func (s *rawSocket) queued() (from netip.Addr, packet []byte) {
	if raw, err := s.conn.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) {
			if n, _, _, sender, err := unix.Recvmsg(int(fd), s.buf, nil, 0); err == nil {
				from, packet = senderOf(sender), s.buf[:n]
			}
		})
	}
	return from, packet
}

func senderOf(sa unix.Sockaddr) netip.Addr {
	if sa, ok := sa.(*unix.SockaddrInet6); ok {
		return netip.AddrFrom16(sa.Addr)
	}
	return netip.Addr{}
}

// close returns at once, although the kernel waits for an RCU grace period.
func (s *rawSocket) close() {
	go func() { _ = s.conn.Close() }()
}
