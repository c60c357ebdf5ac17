// Package arp finds out whether another host has an IPv4 address (RFC 5227).
package arp

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"time"

	"github.com/mdlayher/socket"
	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"
)

// packet is ARP for IPv4 over Ethernet (RFC 826).
type packet struct {
	Hardware, Protocol       uint16
	HardwareLen, ProtocolLen uint8
	Operation                uint16
	SenderMAC                [6]byte
	Sender                   [4]byte
	TargetMAC                [6]byte
	Target                   [4]byte
}

const (
	request      = 1
	senderOffset = 14
)

// Watch hears the hosts that claim one address on one link.
type Watch struct {
	conn      *socket.Conn
	broadcast *unix.SockaddrLinklayer
	probe     packet
}

// Open needs CAP_NET_RAW. mac is the link's own, and addr need not be on it.
func Open(index int, mac net.HardwareAddr, addr netip.Addr) (*Watch, error) {
	w := &Watch{
		broadcast: &unix.SockaddrLinklayer{Protocol: binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, unix.ETH_P_ARP)),
			Ifindex: index, Halen: 6, Addr: [8]byte{0xff, 0xff, 0xff, 0xff, 0xff, 0xff}},
		probe: packet{unix.ARPHRD_ETHER, unix.ETH_P_IP, 6, 4, request, [6]byte(mac), [4]byte{}, [6]byte{}, addr.As4()},
	}
	filter, err := bpf.Assemble([]bpf.Instruction{
		bpf.LoadAbsolute{Off: senderOffset, Size: 4},
		bpf.JumpIf{Cond: bpf.JumpNotEqual, Val: binary.BigEndian.Uint32(addr.AsSlice()), SkipTrue: 1},
		bpf.RetConstant{Val: uint32(binary.Size(packet{}))},
		bpf.RetConstant{Val: 0},
	})
	if err == nil {
		w.conn, err = socket.Socket(unix.AF_PACKET, unix.SOCK_DGRAM, 0, "arp", nil)
	}
	if err != nil {
		return nil, fmt.Errorf("open a socket for ARP: %w", err)
	}
	if err := errors.Join(w.conn.SetBPF(filter), w.conn.Bind(w.broadcast)); err != nil {
		w.Close()
		return nil, fmt.Errorf("set up a socket for ARP: %w", err)
	}
	return w, nil
}

// Probe asks who has the address. It comes from 0.0.0.0, so that it changes nobody's
// cache (RFC 5227 section 2.1.1). One that cannot be sent is as good as lost.
func (w *Watch) Probe(ctx context.Context) {
	data, _ := binary.Append(nil, binary.BigEndian, w.probe) // its size is fixed
	_, _ = w.conn.Sendmsg(ctx, data, nil, w.broadcast, 0)
}

// Next returns the next host to send with the address, or nil if none has by the
// deadline. It may be this one, through another card.
func (w *Watch) Next(deadline time.Time) (net.HardwareAddr, error) {
	raw, err := w.conn.SyscallConn()
	if err = errors.Join(err, w.conn.SetReadDeadline(deadline)); err != nil {
		return nil, err
	}
	var heard packet
	read := func(fd uintptr) bool {
		data := make([]byte, binary.Size(heard))
		n, err := unix.Read(int(fd), data)
		_, bad := binary.Decode(data[:max(n, 0)], binary.BigEndian, &heard)
		return err == nil && bad == nil && heard.Protocol == unix.ETH_P_IP && heard.HardwareLen == 6 && heard.ProtocolLen == 4
	}
	found := false
	if err = raw.Read(read); errors.Is(err, os.ErrDeadlineExceeded) {
		// A host that is busy loading drivers may wake late to an answer that came in time.
		if err = raw.Control(func(fd uintptr) { found = read(fd) }); !found {
			return nil, err
		}
	}
	return heard.SenderMAC[:], err
}

// Close may be called during Next. It returns at once, although the kernel waits
// for an RCU grace period.
func (w *Watch) Close() { go w.conn.Close() }
