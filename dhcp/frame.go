package dhcp

import (
	"encoding/binary"
	"errors"
	"net/netip"
)

const (
	serverPort, clientPort    = 67, 68
	ipHeaderLen, udpHeaderLen = 20, 8
	protocolUDP               = 17
	fragmentBits              = 0x3fff // More Fragments and the offset
)

func broadcast() netip.Addr { return netip.AddrFrom4([4]byte{255, 255, 255, 255}) }

// frame wraps payload in UDP and IPv4 headers.
func frame(src, dst netip.Addr, payload []byte) []byte {
	b := append(make([]byte, ipHeaderLen+udpHeaderLen), payload...)
	ip, udp := b[:ipHeaderLen], b[ipHeaderLen:]
	ip[0], ip[8], ip[9] = 4<<4|ipHeaderLen/4, 64, protocolUDP
	binary.BigEndian.PutUint16(ip[2:], uint16(len(b)))
	copy(ip[12:], src.AsSlice())
	copy(ip[16:], dst.AsSlice())
	binary.BigEndian.PutUint16(ip[10:], ^sum(0, ip))

	binary.BigEndian.PutUint16(udp[0:], clientPort)
	binary.BigEndian.PutUint16(udp[2:], serverPort)
	binary.BigEndian.PutUint16(udp[4:], uint16(len(udp)))
	check := ^sum(pseudoHeaderSum(ip, udp), udp)
	if check == 0 {
		check = 0xffff // zero would mean "no checksum" (RFC 768)
	}
	binary.BigEndian.PutUint16(udp[6:], check)
	return b
}

// unframe returns the sender and payload of an IPv4 packet to the client port.
func unframe(b []byte) (src netip.Addr, payload []byte, err error) {
	if len(b) < ipHeaderLen || b[0]>>4 != 4 || b[9] != protocolUDP {
		return src, nil, errors.New("not UDP over IPv4")
	}
	headerLen, total := int(b[0]&0xf)*4, int(binary.BigEndian.Uint16(b[2:]))
	if headerLen < ipHeaderLen || total < headerLen+udpHeaderLen || total > len(b) {
		return src, nil, errors.New("wrong IP length")
	}
	ip, udp := b[:headerLen], b[headerLen:total]
	udpLen := int(binary.BigEndian.Uint16(udp[4:]))
	switch {
	case sum(0, ip) != 0xffff:
		return src, nil, errors.New("wrong IP checksum")
	case binary.BigEndian.Uint16(ip[6:])&fragmentBits != 0:
		return src, nil, errors.New("an IP fragment")
	case binary.BigEndian.Uint16(udp[2:]) != clientPort:
		return src, nil, errors.New("not for the DHCP client port")
	case udpLen < udpHeaderLen || udpLen > len(udp):
		return src, nil, errors.New("wrong UDP length")
	}
	udp = udp[:udpLen]
	// A sender that leaves the checksum to its card stores the pseudo-header's
	// sum, and over veth, virtio or Xen no card ever finishes it. Knowing that
	// value also works where a hypervisor loses the kernel's "not ready" mark.
	check, partial := binary.BigEndian.Uint16(udp[6:]), pseudoHeaderSum(ip, udp)
	if check != 0 && check != partial && sum(partial, udp) != 0xffff {
		return src, nil, errors.New("wrong UDP checksum")
	}
	return addrOf(ip[12:16]), udp[udpHeaderLen:], nil
}

func pseudoHeaderSum(ip, udp []byte) uint16 {
	return sum(sum(protocolUDP, ip[12:20]), udp[4:6])
}

// sum adds b to a one's complement sum (RFC 1071).
func sum(start uint16, b []byte) uint16 {
	s := uint32(start)
	for i, c := range b {
		s += uint32(c) << (8 * (1 - i%2))
	}
	for s > 0xffff {
		s = s&0xffff + s>>16
	}
	return uint16(s)
}
