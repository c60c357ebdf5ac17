// Package overhear notes what a link that gives no lease does carry: tagged frames, and
// what its switch says in LLDP (IEEE 802.1AB). It sends nothing.
package overhear

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"slices"
	"sync"

	"github.com/mdlayher/socket"
	"golang.org/x/sys/unix"
)

const (
	// maxFrames ends the listening on a busy link.
	maxFrames = 100_000
	maxVLANs  = 16
	typeLLDP  = 0x88cc
)

// Heard is untrusted.
type Heard struct {
	VLANs []int
	// Untagged says that some other host sends without a tag.
	Untagged bool
	// Switch and Port are from LLDP, and NativeVLAN is that port's, or 0.
	Switch, Port string
	NativeVLAN   int
}

// Ear is safe for concurrent use.
type Ear struct {
	mu    sync.Mutex
	heard Heard
}

// Listen goes on until ctx ends. Without CAP_NET_RAW it hears nothing.
func Listen(ctx context.Context, index int) *Ear {
	e := &Ear{}
	go e.listen(ctx, index)
	return e
}

// Heard returns what has come so far.
func (e *Ear) Heard() Heard {
	e.mu.Lock()
	defer e.mu.Unlock()
	h := e.heard
	h.VLANs = slices.Sorted(slices.Values(h.VLANs))
	return h
}

func (e *Ear) listen(ctx context.Context, index int) {
	conn, err := socket.Socket(unix.AF_PACKET, unix.SOCK_RAW, 0, "overhear", nil)
	if err != nil {
		return
	}
	defer conn.Close()
	// A card drops the tags that nobody has asked it for, and LLDP's group, unless it is promiscuous.
	if errors.Join(conn.SetsockoptInt(unix.SOL_PACKET, unix.PACKET_AUXDATA, 1),
		conn.SetsockoptPacketMreq(unix.SOL_PACKET, unix.PACKET_ADD_MEMBERSHIP, &unix.PacketMreq{Ifindex: int32(index), Type: unix.PACKET_MR_PROMISC}),
		conn.Bind(&unix.SockaddrLinklayer{Protocol: binary.NativeEndian.Uint16([]byte{0, unix.ETH_P_ALL}), Ifindex: index})) != nil {
		return
	}
	frame, control := make([]byte, 1518), make([]byte, 64)
	for range maxFrames {
		n, controlN, _, from, err := conn.Recvmsg(ctx, frame, control, 0)
		if err != nil {
			return
		} else if link, ok := from.(*unix.SockaddrLinklayer); ok && link.Pkttype == unix.PACKET_OUTGOING {
			continue
		}
		// The kernel has taken the tag off.
		var aux unix.TpacketAuxdata
		if messages, err := unix.ParseSocketControlMessage(control[:controlN]); err == nil && len(messages) > 0 {
			_, _ = binary.Decode(messages[0].Data, binary.NativeEndian, &aux) // or it has none
		}
		e.mu.Lock()
		e.heard.add(frame[:n], int(aux.Vlan_tci&0xfff))
		e.mu.Unlock()
	}
}

func (h *Heard) add(frame []byte, tag int) {
	const header = 14
	switch {
	case len(frame) < header:
	case binary.BigEndian.Uint16(frame[header-2:]) == typeLLDP:
		h.addLLDP(frame[header:])
	case tag == 0:
		// Spanning tree and its kin come from the switch, and have a length in place of a type.
		h.Untagged = h.Untagged || binary.BigEndian.Uint16(frame[header-2:]) >= unix.ETH_P_IP
	case len(h.VLANs) < maxVLANs && !slices.Contains(h.VLANs, tag):
		h.VLANs = append(h.VLANs, tag)
	}
}

func (h *Heard) addLLDP(rest []byte) {
	const chassisID, portID, systemName, organisational = 1, 2, 5, 127
	const chassisMAC, portMAC, portVLAN = 4, 3, "\x00\x80\xc2\x01"
	name := func(value []byte, macSubtype byte) string {
		if value[0] == macSubtype && len(value) == 7 {
			return net.HardwareAddr(value[1:]).String()
		}
		return fmt.Sprintf("%.40s", value[1:])
	}
	for len(rest) >= 2 {
		kind, length := rest[0]>>1, int(binary.BigEndian.Uint16(rest)&0x1ff)
		if length == 0 || 2+length > len(rest) {
			return
		}
		switch value := rest[2 : 2+length]; {
		case kind == chassisID:
			h.Switch = name(value, chassisMAC)
		case kind == portID:
			h.Port = name(value, portMAC)
		case kind == systemName:
			h.Switch = fmt.Sprintf("%.40s", value)
		case kind == organisational && length == 6 && string(value[:4]) == portVLAN:
			h.NativeVLAN = int(binary.BigEndian.Uint16(value[4:]))
		}
		rest = rest[2+length:]
	}
}
