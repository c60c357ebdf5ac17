package dhcp

import (
	"bytes"
	"encoding/binary"
	"net/netip"
	"testing"
)

// serverFrame returns a packet from a server, changed by edit before its IP
// checksum is made. Swapping the ports leaves the UDP checksum as it is.
func serverFrame(payload []byte, edit func(b []byte)) []byte {
	b := frame(netip.MustParseAddr("192.0.2.1"), broadcast(), payload)
	b[21], b[23], b[10], b[11] = serverPort, clientPort, 0, 0
	edit(b)
	binary.BigEndian.PutUint16(b[10:], ^sum(0, b[:ipHeaderLen]))
	return b
}

func frameCases() map[string]struct {
	packet []byte
	err    string
} {
	edited := func(edit func(b []byte)) []byte { return serverFrame([]byte("odd"), edit) }
	whole := edited(func([]byte) {})
	return map[string]struct {
		packet []byte
		err    string
	}{
		"whole":               {whole, ""},
		"padded":              {append(bytes.Clone(whole), 1, 2, 3), ""},
		"no checksum":         {edited(func(b []byte) { b[26], b[27] = 0, 0 }), ""},
		"offloaded checksum":  {edited(func(b []byte) { b[26], b[27] = 0xc2, 0x1d }), ""},
		"damaged payload":     {edited(func(b []byte) { b[30]++ }), "wrong UDP checksum"},
		"damaged header":      {append([]byte{0x45, 1}, whole[2:]...), "wrong IP checksum"},
		"cut short":           {whole[:30], "wrong IP length"},
		"IP length under UDP": {edited(func(b []byte) { b[3] = 24 }), "wrong IP length"},
		"header too long":     {edited(func(b []byte) { b[0] = 0x4f }), "wrong IP length"},
		"UDP length under 8":  {edited(func(b []byte) { b[25] = 7 }), "wrong UDP length"},
		"UDP length over IP":  {edited(func(b []byte) { b[25] = 12 }), "wrong UDP length"},
		"fragment":            {edited(func(b []byte) { b[6] = 0x20 }), "an IP fragment"},
		"empty":               {nil, "not UDP over IPv4"},
	}
}

func TestUnframe(t *testing.T) {
	for name, c := range frameCases() {
		src, payload, err := unframe(c.packet)
		switch {
		case err != nil && err.Error() != c.err, err == nil && c.err != "":
			t.Errorf("%s: error %v, want %q", name, err, c.err)
		case err == nil && (src.String() != "192.0.2.1" || string(payload) != "odd"):
			t.Errorf("%s: %q from %s", name, payload, src)
		}
	}
}

func FuzzUnframe(f *testing.F) {
	for _, c := range frameCases() {
		f.Add(c.packet)
	}
	f.Fuzz(func(t *testing.T, packet []byte) {
		// Few mutations would get past the IP checksum unaided.
		repaired := bytes.Clone(packet)
		if len(repaired) >= ipHeaderLen {
			repaired[10], repaired[11] = 0, 0
			binary.BigEndian.PutUint16(repaired[10:], ^sum(0, repaired[:min(len(repaired), int(repaired[0]&0xf)*4)]))
		}
		for _, b := range [][]byte{packet, repaired} {
			src, payload, err := unframe(b[:len(b):len(b)])
			if err == nil && (!src.Is4() || len(payload) > len(b)-ipHeaderLen-udpHeaderLen) {
				t.Errorf("%d bytes from %v in a packet of %d", len(payload), src, len(b))
			}
		}
	})
}
