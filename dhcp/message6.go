package dhcp

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/iscsiboot/iscsiboot/rootpath"
)

// The codec is written here for size: the library's links every option that it
// knows. The tests use it as the other end.

const clientPort6, serverPort6 = 546, 547

// kind6 is a DHCPv6 message type (RFC 8415 section 7.3).
type kind6 uint8

const (
	kindSolicit            kind6 = 1
	kindAdvertise          kind6 = 2
	kindRequest            kind6 = 3
	kindRenew              kind6 = 5
	kindRebind             kind6 = 6
	kindReply              kind6 = 7
	kindInformationRequest kind6 = 11
)

func (k kind6) String() string {
	return "DHCPv6 " + [...]string{
		kindSolicit: "Solicit", kindAdvertise: "Advertise", kindRequest: "Request", kindRenew: "Renew",
		kindRebind: "Rebind", kindReply: "Reply", kindInformationRequest: "Information-request",
	}[k]
}

// Option codes of RFC 8415 section 21, RFC 3646 and RFC 5970.
const (
	optionClientID    = 1
	optionServerID    = 2
	optionIANA        = 3
	optionIAAddr      = 5
	optionORO         = 6
	optionPreference  = 7
	optionElapsedTime = 8
	optionStatusCode  = 13
	optionRapidCommit = 14
	optionDNSServers  = 23
	optionDomainList  = 24
	optionBootFileURL = 59

	// The fixed fields, which options follow.
	headerLen6, ianaLen, iaAddrLen = 4, 12, 24

	maxDUID = 130 // RFC 8415 section 11.1
)

// duid is a DUID-LL, which needs neither clock nor storage to be the same at
// every boot (RFC 8415 section 11.4).
func duid(mac net.HardwareAddr) []byte { return append([]byte{0, 3, 0, 1}, mac...) }

// iaid is the one that ISC's dhclient derives.
func iaid(mac net.HardwareAddr) uint32 { return binary.BigEndian.Uint32(mac[2:]) }

// message6 is a client's message.
type message6 struct {
	kind   kind6
	xid    [3]byte
	mac    net.HardwareAddr
	iaid   uint32
	addr   netip.Addr // the one wanted, if any
	server []byte     // the DUID of the only server that may answer, if any
	rapid  bool
	first  time.Time // when it was first sent
}

func newTransactionID6() [3]byte {
	n := rand.Uint32()
	return [3]byte{byte(n), byte(n >> 8), byte(n >> 16)}
}

// datagram encodes m after a UDP header whose checksum is left to the kernel.
func (m *message6) datagram(elapsed time.Duration) []byte {
	b := append(append(make([]byte, udpHeaderLen), byte(m.kind)), m.xid[:]...)
	b = appendOption6(b, optionClientID, duid(m.mac))
	if m.server != nil {
		b = appendOption6(b, optionServerID, m.server)
	}
	b = appendOption6(b, optionElapsedTime, binary.BigEndian.AppendUint16(nil, uint16(min(elapsed/(10*time.Millisecond), 0xffff))))
	b = appendOption6(b, optionORO, []byte{0, optionDNSServers, 0, optionDomainList, 0, optionBootFileURL})
	if m.kind != kindInformationRequest {
		ia := make([]byte, ianaLen)
		binary.BigEndian.PutUint32(ia, m.iaid)
		if m.addr.Is6() {
			ia = appendOption6(ia, optionIAAddr, append(m.addr.AsSlice(), make([]byte, iaAddrLen-net.IPv6len)...))
		}
		b = appendOption6(b, optionIANA, ia)
	}
	if m.rapid {
		b = appendOption6(b, optionRapidCommit, nil)
	}
	binary.BigEndian.PutUint16(b[0:], clientPort6)
	binary.BigEndian.PutUint16(b[2:], serverPort6)
	binary.BigEndian.PutUint16(b[4:], uint16(len(b)))
	return b
}

func appendOption6(b []byte, code uint16, value []byte) []byte {
	return append(binary.BigEndian.AppendUint32(b, uint32(code)<<16|uint32(len(value))), value...)
}

// options6 is a run of encoded options.
type options6 []byte

// cut splits off the first option. It fails if there is no whole one.
func (o options6) cut() (code uint16, value []byte, rest options6, ok bool) {
	if len(o) < 4 {
		return 0, nil, nil, false
	}
	end := 4 + int(binary.BigEndian.Uint16(o[2:]))
	if end > len(o) {
		return 0, nil, nil, false
	}
	return binary.BigEndian.Uint16(o), o[4:end], o[end:], true
}

func (o options6) whole() (ok bool) {
	for ok = true; ok && len(o) > 0; {
		_, _, o, ok = o.cut()
	}
	return ok
}

func (o options6) all(want uint16) (values [][]byte) {
	for code, value, rest, ok := o.cut(); ok; code, value, rest, ok = rest.cut() {
		if code == want {
			values = append(values, value)
		}
	}
	return values
}

// get returns the first option with the code, and nil only if there is none.
func (o options6) get(code uint16) []byte {
	if values := o.all(code); values != nil {
		return values[0]
	}
	return nil
}

// failure describes the Status Code among o. It is empty for Success or none.
func (o options6) failure() string {
	v := o.get(optionStatusCode)
	if len(v) < 2 {
		return ""
	}
	names := [...]string{"", "UnspecFail", "NoAddrsAvail", "NoBinding", "NotOnLink", "UseMulticast"}
	switch code := int(binary.BigEndian.Uint16(v)); {
	case code == 0:
		return ""
	case code < len(names):
		return names[code] + quoted(v[2:])
	default:
		return fmt.Sprintf("status %d%s", code, quoted(v[2:]))
	}
}

// reply6 is an Advertise or a Reply.
type reply6 struct {
	options6
	raw    []byte     // as it arrived
	sender netip.Addr // the server or a relay

	// readAddress sets these: either addr with its times, or whyNot.
	addr                    netip.Addr
	renew, rebind, duration time.Duration
	whyNot                  string
}

// parseReply6 decodes a UDP payload, and keeps no reference to it. It returns
// nil if the message is no answer to m (RFC 8415 sections 16.3 and 16.10).
func parseReply6(sender netip.Addr, payload []byte, m *message6) (*reply6, error) {
	if len(payload) < headerLen6 || !bytes.HasPrefix(payload[1:], m.xid[:]) {
		return nil, nil
	}
	raw := bytes.Clone(payload)
	r := &reply6{options6: raw[headerLen6:], raw: raw, sender: sender}
	switch server := r.get(optionServerID); {
	case r.kind() != kindReply && (r.kind() != kindAdvertise || m.kind != kindSolicit):
		return nil, nil
	case !r.whole():
		return nil, errors.New("an option is cut short")
	case len(server) == 0 || len(server) > maxDUID:
		return nil, errors.New("no valid Server Identifier")
	case !bytes.Equal(r.get(optionClientID), duid(m.mac)), m.server != nil && !bytes.Equal(server, m.server):
		return nil, nil
	}
	r.readAddress(m)
	return r, nil
}

// readAddress finds the address that m asked for, or else the first usable one.
func (r *reply6) readAddress(m *message6) {
	if r.whyNot = r.failure(); r.whyNot != "" {
		return
	}
	whyNot := "no usable address"
	for _, ia := range r.all(optionIANA) {
		if len(ia) < ianaLen || binary.BigEndian.Uint32(ia) != m.iaid {
			continue
		}
		inner := options6(ia[ianaLen:])
		if failure := inner.failure(); failure != "" {
			whyNot = failure
			continue
		}
		for _, v := range inner.all(optionIAAddr) {
			if len(v) < iaAddrLen {
				continue
			}
			addr, preferred, valid := netip.AddrFrom16([16]byte(v)), v[16:20], v[20:24]
			// A lifetime of zero takes the address back (RFC 8415 section 18.2.10.1).
			if !isHost6(addr) || addr.IsLinkLocalUnicast() || binary.BigEndian.Uint32(valid) == 0 ||
				bytes.Compare(preferred, valid) > 0 || r.addr.IsValid() && addr != m.addr {
				continue
			}
			r.addr, r.renew, r.rebind, r.duration = addr, seconds(ia[4:8]), seconds(ia[8:12]), seconds(valid)
		}
	}
	if !r.addr.IsValid() {
		r.whyNot = whyNot
	}
}

func (r *reply6) kind() kind6 { return kind6(r.raw[0]) }

func (r *reply6) hasRootPath() bool { return rootpath.Is(string(r.get(optionBootFileURL))) }

func (r *reply6) preference() int {
	if v := r.get(optionPreference); len(v) == 1 {
		return int(v[0])
	}
	return 0
}

// lease reads the reply to m. It also returns the codes of the options that it
// had to ignore.
func (r *reply6) lease(m *message6, asked time.Time) (l *Lease, malformed []uint8) {
	l = &Lease{Server: r.sender, ServerDUID: r.get(optionServerID), RootPath: string(r.get(optionBootFileURL)), Acquired: asked}
	if m.kind != kindInformationRequest {
		l.Addr, l.IAID = netip.PrefixFrom(r.addr, 128), m.iaid
		l.setTimes(r.renew, r.rebind, r.duration)
	}
	if !l.readDNS6(r.get(optionDNSServers)) {
		malformed = append(malformed, optionDNSServers)
	}
	if !l.readDomainList(r.get(optionDomainList)) {
		malformed = append(malformed, optionDomainList)
	}
	return l, malformed
}

func (l *Lease) readDNS6(v []byte) bool {
	if len(v)%net.IPv6len != 0 {
		return false
	}
	for chunk := range slices.Chunk(v, net.IPv6len) {
		if addr := netip.AddrFrom16([16]byte(chunk)); isHost6(addr) {
			l.DNS = append(l.DNS, addr)
		}
	}
	return true
}

// readDomainList reads names in DNS form, which may not be compressed here
// (RFC 8415 section 10).
func (l *Lease) readDomainList(v []byte) bool {
	var domains, labels []string
	for len(v) > 0 {
		end := 1 + int(v[0])
		switch {
		case end > len(v):
			return false
		case end > 1:
			labels = append(labels, string(v[1:end]))
		case labels != nil:
			name := strings.Join(labels, ".")
			if !isDNSName(name) {
				return false
			}
			domains, labels = append(domains, name), nil
		}
		v = v[end:]
	}
	if labels != nil {
		return false
	}
	l.Domains = domains
	return true
}

func isHost6(addr netip.Addr) bool {
	return !addr.Is4In6() && (addr.IsGlobalUnicast() || addr.IsLinkLocalUnicast())
}
