package dhcp

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"net"

	"github.com/mdlayher/socket"
	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"
)

// maxPacket holds a jumbo frame; the client asks for far less (option 57).
const maxPacket = 9216

// packetSocket carries IPv4 packets on one interface. Unlike a UDP socket it
// needs no address, and leaves port 68 to any other DHCP client on the host.
type packetSocket struct {
	conn      *socket.Conn
	broadcast *unix.SockaddrLinklayer
	buf       []byte
}

func openPacketSocket(index int, mac net.HardwareAddr) (*packetSocket, error) {
	program, err := bpf.Assemble(filter(mac))
	if err != nil {
		return nil, fmt.Errorf("assemble packet filter: %w", err)
	}
	// With protocol 0 nothing is queued before the filter is in place, and
	// bind has no earlier hook to remove, which would take an RCU grace period.
	conn, err := socket.Socket(unix.AF_PACKET, unix.SOCK_DGRAM, 0, "dhcp", nil)
	if err != nil {
		return nil, fmt.Errorf("open packet socket: %w", err)
	}
	s := &packetSocket{conn: conn, buf: make([]byte, maxPacket), broadcast: &unix.SockaddrLinklayer{
		Protocol: binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, unix.ETH_P_IP)),
		Ifindex:  index,
		Halen:    6,
		Addr:     [8]byte{0xff, 0xff, 0xff, 0xff, 0xff, 0xff},
	}}
	if err = conn.SetBPF(program); err == nil {
		err = conn.Bind(s.broadcast)
	}
	if err != nil {
		s.close()
		return nil, fmt.Errorf("set up packet socket: %w", err)
	}
	return s, nil
}

// filter passes whole UDP datagrams to the client port whose chaddr is mac,
// so that neither disk traffic nor a booting rack fills the socket's queue.
func filter(mac net.HardwareAddr) []bpf.Instruction {
	const chaddr = udpHeaderLen + 28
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

func (s *packetSocket) send(ctx context.Context, packet []byte) error {
	err := s.conn.Sendto(ctx, packet, 0, s.broadcast)
	if errors.Is(err, unix.ENOBUFS) {
		return nil // dropped by the driver: as good as lost on the wire
	}
	return err
}

// receive returns the next packet, which is valid until the next call.
// Cancelling ctx closes the socket.
func (s *packetSocket) receive(ctx context.Context) ([]byte, error) {
	// ReadContext is deaf to cancellation when ctx also has a deadline.
	defer context.AfterFunc(ctx, func() {
		if errors.Is(ctx.Err(), context.Canceled) {
			s.close()
		}
	})()
	n, err := s.conn.ReadContext(ctx, s.buf)
	if err != nil {
		return nil, err
	}
	return s.buf[:n], nil
}

// queued is receive without waiting. It returns nil if there is no packet.
func (s *packetSocket) queued() (packet []byte) {
	if raw, err := s.conn.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) {
			if n, err := unix.Read(int(fd), s.buf); err == nil {
				packet = s.buf[:n]
			}
		})
	}
	return packet
}

// close returns at once, although the kernel waits for an RCU grace period.
func (s *packetSocket) close() {
	go func() { _ = s.conn.Close() }()
}
