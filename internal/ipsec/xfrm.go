package ipsec

import (
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"net/netip"
	"os"
	"runtime"
	"strings"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// From linux/xfrm.h.
const (
	xfrmDeletePolicy = 0x14
	xfrmUpdatePolicy = 0x19
	xfrmTemplate     = 5
	xfrmIn, xfrmOut  = 0, 1
	// xfrmPolicyICMP protects ICMP errors too, which quote decrypted packets.
	xfrmPolicyICMP = 2
)

// reqid ties a peer's policies to its associations. Every agent arrives at the
// same one, so that a check and a live session can use each other's. It lies
// far above those that an IKE daemon counts out. An association of IKEv1 is for
// one protocol (RFC 2407 section 4.6.2).
func (c *Config) reqid(peer netip.AddrPort, protocol byte) uint32 {
	name := peer.String()
	if c.IKEv1 && protocol == unix.IPPROTO_UDP {
		name += "/udp"
	}
	return crc32.ChecksumIEEE([]byte(name))>>2 | 1<<30
}

// setPolicies makes the kernel drop all TCP and UDP to and from peer that is not
// in ESP, for so many seconds or else for good. The policies are ours and not
// charon's, which would take them along when it ends.
func (c *Config) setPolicies(peer netip.AddrPort, owner uint32, seconds uint64) error {
	native := binary.NativeEndian
	return eachPolicy(xfrmUpdatePolicy, peer, owner, func(selector []byte, direction byte) []byte {
		size := 168 // of struct xfrm_userpolicy_info
		if runtime.GOARCH == "386" {
			size = 164
		}
		b := make([]byte, size+4+64)
		copy(b, selector)
		for limit := 56; limit < 88; limit += 8 { // on bytes and packets
			native.PutUint64(b[limit:], ^uint64(0))
		}
		native.PutUint64(b[96:], seconds)
		native.PutUint32(b[152:], 1) // the priority: ahead of another daemon's exceptions
		b[160], b[162] = direction, xfrmPolicyICMP

		native.PutUint16(b[size:], 4+64)
		native.PutUint16(b[size+2:], xfrmTemplate)
		template := b[size+4:] // struct xfrm_user_tmpl; mode 0 is transport
		template[20] = unix.IPPROTO_ESP
		copy(template[24:26], selector[40:]) // the family
		native.PutUint32(template[44:], c.reqid(peer, selector[44]))
		if c.Tunnel {
			// The outer addresses are the inner ones. Ours is left for the kernel to choose.
			template[48] = 1
			copy(template[map[byte]int{xfrmOut: 0, xfrmIn: 28}[direction]:], peer.Addr().AsSlice())
		}
		for algorithms := 52; algorithms < 64; algorithms++ {
			template[algorithms] = 0xff
		}
		return b
	})
}

func deletePolicies(peer netip.AddrPort, owner uint32) error {
	return eachPolicy(xfrmDeletePolicy, peer, owner, func(selector []byte, direction byte) []byte {
		return append(selector, 0, 0, 0, 0, direction, 0, 0, 0) // struct xfrm_userpolicy_id
	})
}

func eachPolicy(kind netlink.HeaderType, peer netip.AddrPort, owner uint32, body func(selector []byte, direction byte) []byte) error {
	conn, err := netlink.Dial(unix.NETLINK_XFRM, nil)
	if err != nil {
		return err
	}
	defer conn.Close()
	for i := range 4 {
		protocol, direction := [...]byte{unix.IPPROTO_TCP, unix.IPPROTO_UDP}[i/2], [...]byte{xfrmOut, xfrmIn}[i%2]
		header := netlink.Header{Type: kind, Flags: netlink.Request | netlink.Acknowledge}
		if _, err := conn.Execute(netlink.Message{Header: header, Data: body(selector(peer, owner, protocol, direction), direction)}); err != nil {
			return err
		}
	}
	return nil
}

// selector returns a struct xfrm_selector. The local address has a prefix of no
// bits, so it matches any, and is free to hold the owner. The kernel then keeps
// the policies of two agents apart, and one cannot remove the other's.
func selector(peer netip.AddrPort, owner uint32, protocol, direction byte) []byte {
	b := make([]byte, 56)
	remote := 0 // each field comes twice: destination, then source
	if direction == xfrmIn {
		remote = 1
	}
	copy(b[16*remote:], peer.Addr().AsSlice())
	binary.BigEndian.PutUint32(b[16*(1-remote):], owner)
	binary.BigEndian.PutUint32(b[32+4*remote:], uint32(peer.Port())<<16|0xffff)
	binary.NativeEndian.PutUint16(b[40:], unix.AF_INET)
	if peer.Addr().Is6() {
		binary.NativeEndian.PutUint16(b[40:], unix.AF_INET6)
	}
	b[42+remote], b[44] = byte(peer.Addr().BitLen()), protocol
	return b
}

// unsent reports whether a closed TCP socket still has data for peer, which the
// kernel would send in clear once the policies are gone.
func unsent(peer netip.AddrPort) bool {
	file, remote := "/proc/net/tcp", ""
	if peer.Addr().Is6() {
		file = "/proc/net/tcp6"
	}
	for b := peer.Addr().AsSlice(); len(b) > 0; b = b[4:] {
		remote = fmt.Sprintf("%s%08X", remote, binary.NativeEndian.Uint32(b))
	}
	table, err := os.ReadFile(file)
	// The state and the length of the queue follow, in which a FIN counts as one.
	for _, rest := range strings.Split(string(table), fmt.Sprintf(" %s:%04X ", remote, peer.Port()))[1:] {
		const established = "01"
		if len(rest) > 11 && rest[:2] != established && rest[3:11] > "00000001" {
			return true
		}
	}
	return err != nil
}
