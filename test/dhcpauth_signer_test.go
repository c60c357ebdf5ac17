package test

import (
	"bytes"
	"crypto/hmac"
	"crypto/md5"
	"encoding/binary"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/iscsiboot/iscsiboot/internal/lab"
)

const (
	dhcpKeyID  = 7
	dhcpSecret = "a-secret-for-dhcp"
	withKey    = "iscsiboot.dhcp.key=7:" + dhcpSecret
)

// DHCP message types.
const dhcpDiscover, dhcpRequest, dhcpAck, dhcpInform = 1, 3, 5, 8

// signer makes an RFC 3118 server of dnsmasq, since Debian has none. It sits in
// the server's cable, signs the replies and drops requests that fail the check.
// It shares no code with the client.
type signer struct {
	mu           sync.Mutex
	sent, heard  uint64
	passed, lost map[byte]int // requests, by type
	// fault, if set, returns what to send in place of a reply.
	fault func(plain, signed []byte) [][]byte
}

// signingServer starts dnsmasq at addr behind a signer on the segment front.
func signingServer(t *testing.T, l *lab.Lab, front *lab.Segment, addr string, config ...string) (*signer, *lab.Host) {
	t.Helper()
	back, server, box := l.Segment(), l.Host("server"), l.Host("signer")
	server.Plug(back, addr)
	s := &signer{passed: map[byte]int{}, lost: map[byte]int{}}
	outer, inner := rawPort(t, box, front), rawPort(t, box, back)
	var running sync.WaitGroup
	running.Go(func() { forwardFrames(outer, inner, s.request) })
	running.Go(func() { forwardFrames(inner, outer, s.reply) })
	t.Cleanup(func() { _, _ = outer.Close(), inner.Close(); running.Wait() })
	server.Dnsmasq(config...)
	return s, server
}

// forwardFrames copies Ethernet frames, and has rewrite replace DHCPv4 messages.
func forwardFrames(from, to *os.File, rewrite func([]byte) [][]byte) {
	const ip, udp, payload = 14, 34, 42
	be := binary.BigEndian
	for buf := make([]byte, 2048); ; {
		n, err := from.Read(buf)
		if err != nil {
			return
		}
		if n < payload+240 || string(buf[12:15]) != "\x08\x00\x45" || buf[ip+9] != unix.IPPROTO_UDP || be.Uint16(buf[udp:]) != 67 && be.Uint16(buf[udp+2:]) != 67 {
			_, _ = to.Write(buf[:n])
			continue
		}
		for _, message := range rewrite(bytes.Clone(buf[payload:n])) {
			frame := slices.Concat(buf[:payload], message)
			be.PutUint16(frame[ip+2:], uint16(len(frame)-ip))
			be.PutUint16(frame[ip+10:], 0)
			var sum uint32
			for word := range slices.Chunk(frame[ip:udp], 2) {
				sum += uint32(be.Uint16(word))
			}
			be.PutUint16(frame[ip+10:], ^uint16(sum%0xffff))
			be.PutUint32(frame[udp+4:], uint32(len(frame)-udp)<<16) // and no checksum
			_, _ = to.Write(frame)
		}
	}
}

// findOption returns the bounds of an option, and the place of End twice if it is absent.
func findOption(m []byte, code byte) (start, end int) {
	for start = 240; m[start] != 255; start = end {
		if end = start + 1; m[start] != 0 {
			end += 1 + int(m[start+1])
		}
		if m[start] == code {
			return start, end
		}
	}
	return start, start
}

func messageType(m []byte) byte {
	start, _ := findOption(m, 53)
	return m[start+2]
}

func messageDigest(m []byte) []byte {
	start, end := findOption(m, 82)
	m = slices.Concat(m[:3], []byte{0}, m[4:24], make([]byte, 4), m[28:start], m[end:])
	_, end = findOption(m, 90)
	clear(m[end-md5.Size : end])
	mac := hmac.New(md5.New, []byte(dhcpSecret))
	mac.Write(m)
	return mac.Sum(nil)
}

func (s *signer) request(m []byte) [][]byte {
	s.mu.Lock()
	defer s.mu.Unlock()
	start, end := findOption(m, 90)
	auth, kind := m[start:end], messageType(m)
	switch {
	case kind == dhcpDiscover && bytes.HasPrefix(auth, []byte{90, 11, 1, 1, 0}):
	case bytes.HasPrefix(auth, []byte{90, 31, 1, 1, 0}) && binary.BigEndian.Uint64(auth[5:]) > s.heard &&
		binary.BigEndian.Uint32(auth[13:]) == dhcpKeyID && hmac.Equal(auth[17:], messageDigest(m)):
		s.heard = binary.BigEndian.Uint64(auth[5:])
	default:
		s.lost[kind]++
		return nil
	}
	s.passed[kind]++
	return [][]byte{m}
}

func (s *signer) reply(plain []byte) [][]byte {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.sent++
	auth := binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint64([]byte{90, 31, 1, 1, 0}, s.sent), dhcpKeyID)
	at, _ := findOption(plain, 82) // which stays last
	end, _ := findOption(plain, 255)
	signed := slices.Concat(plain[:at], auth, make([]byte, md5.Size), plain[at:end+1])
	copy(signed[at+len(auth):], messageDigest(signed))
	if s.fault != nil {
		return s.fault(plain, signed)
	}
	return [][]byte{signed}
}

// with calls f while no message is being handled.
func (s *signer) with(f func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	f()
}

// expectSigned checks that a request of the kind has passed, and none has failed.
func (s *signer) expectSigned(t *testing.T, kind byte) {
	t.Helper()
	s.with(func() {
		if s.passed[kind] == 0 || len(s.lost) > 0 {
			t.Errorf("want a good request of type %d; passed %v, failed %v", kind, s.passed, s.lost)
		}
	})
}

// TestDHCPSignerAgainstDhcpcd proves the signer with an independent client.
func TestDHCPSignerAgainstDhcpcd(t *testing.T) {
	t.Parallel()
	l := lab.New(t)
	s, _ := signingServer(t, l, l.Net, "192.0.2.1", option17(pathTo("192.0.2.1", rootName)))
	dhcpcd := func(name, secret string) (*lab.Host, *lab.Process) {
		h := l.Host(name, "")
		config := l.File(name+".conf", "clientid\nnoarp\nnoipv4ll\nnodelay\nauthprotocol delayed hmac-md5 monotonic\nauthtoken 7 \"\" forever \""+secret+"\"\n")
		return h, h.Start("unshare", "--mount", "sh", "-ec", `mkdir -p /run/lib/dhcpcd; mount --bind /run/lib /var/lib; exec "$0" "$@"`,
			filepath.Join(lab.Package(t, "dhcpcd-base"), "usr/sbin/dhcpcd"), "-4", "-1", "-B", "-d", "-t", "0", "-c", "/bin/true", "-f", config, "eth0")
	}
	h, right := dhcpcd("right", dhcpSecret)
	expect(t, right.Wait(), 0, "validated using", "leased 192.0.2.")
	contains(t, h.Must("ip", "address", "show", "eth0"), "inet 192.0.2.")
	s.expectSigned(t, dhcpRequest)

	_, wrong := dhcpcd("wrong", "another-secret")
	wrong.WaitLog("authentication failed")
	expectAbsent(t, wrong.Log(), "offered")
}
