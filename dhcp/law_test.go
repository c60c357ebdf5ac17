package dhcp

import (
	"bytes"
	"math/rand/v2"
	"net/netip"
	"testing"
	"time"

	"github.com/insomniacslk/dhcp/dhcpv6"
)

func TestFramedPayloadsComeBack(t *testing.T) {
	source := rand.NewChaCha8([32]byte{1})
	random := rand.New(source)
	for range 2000 {
		src, want := netip.AddrFrom4([4]byte{192, 0, 2, byte(random.Uint32())}), make([]byte, random.IntN(maxMessage))
		_, _ = source.Read(want)
		packet := frame(src, broadcast(), want)
		udp := packet[ipHeaderLen:]
		udp[1], udp[3] = udp[3], udp[1] // a reply has the ports the other way round, and the same checksum
		if from, got, err := unframe(append(packet, make([]byte, random.IntN(20))...)); err != nil || from != src || !bytes.Equal(got, want) {
			t.Fatalf("%d bytes from %v read as %d from %v, %v", len(want), src, len(got), from, err)
		}
	}
}

// A server that gives back just what was asked for grants that very address.
func TestAnEchoedRequestIsALease6(t *testing.T) {
	source := rand.NewChaCha8([32]byte{2})
	random := rand.New(source)
	for range 2000 {
		m, addr := testMessage6(), [16]byte{0x20, 0x01, 0x0d, 0xb8}
		m.server = append([]byte{0xff, 0xff}, make([]byte, random.IntN(maxDUID-1))...)
		for _, field := range [][]byte{m.xid[:], m.mac, addr[4:], m.server[2:]} {
			_, _ = source.Read(field)
		}
		m.kind, m.iaid, m.addr = dhcpv6.MessageTypeRequest, random.Uint32(), netip.AddrFrom16(addr)
		lifetime := time.Duration(1+random.Int64N(1<<32-2)) * time.Second
		echo := decode6(t, m, 0)
		echo.MessageType, echo.Options.OneIANA().Options.OneAddress().ValidLifetime = dhcpv6.MessageTypeReply, lifetime
		if r, err := parseReply6(netip.MustParseAddr("fe80::1"), echo.ToBytes(), m); r == nil || r.addr != m.addr || r.duration != lifetime {
			t.Fatalf("%+v for %v reads as %+v, %v", m, lifetime, r, err)
		}
	}
}
