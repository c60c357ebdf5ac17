package dhcp

import (
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/insomniacslk/dhcp/dhcpv6"
	"github.com/insomniacslk/dhcp/iana"
)

func raw6(code dhcpv6.OptionCode, value string) dhcpv6.Option {
	return &dhcpv6.OptionGeneric{OptionCode: code, OptionData: []byte(value)}
}

func address6(addr string, preferred, valid time.Duration) dhcpv6.Option {
	return &dhcpv6.OptIAAddress{IPv6Addr: net.ParseIP(addr), PreferredLifetime: preferred, ValidLifetime: valid}
}

// answer6 has the library build a reply in which server n gives 2001:db8::5n.
// Each of options replaces any other with its code.
func answer6(m *dhcpv6.Message, kind dhcpv6.MessageType, n byte, options ...dhcpv6.Option) *dhcpv6.Message {
	r := &dhcpv6.Message{MessageType: kind, TransactionID: m.TransactionID}
	ia := &dhcpv6.OptIANA{IaId: m.Options.OneIANA().IaId}
	ia.Options.Add(address6(fmt.Sprint("2001:db8::5", n), time.Hour, time.Hour))
	server := dhcpv6.OptServerID(&dhcpv6.DUIDEN{EnterpriseNumber: 32473, EnterpriseIdentifier: []byte{n}})
	for _, option := range append([]dhcpv6.Option{m.GetOneOption(dhcpv6.OptionClientID), server, ia}, options...) {
		r.UpdateOption(option)
	}
	return r
}

func testMessage6() *message6 {
	mac := net.HardwareAddr{0x52, 0x54, 0, 1, 2, 3}
	return &message6{kind: dhcpv6.MessageTypeSolicit, xid: [3]byte{1, 2, 3}, mac: mac, iaid: iaid(mac), addr: netip.MustParseAddr("2001:db8::7"), rapid: true}
}

func decode6(t testing.TB, m *message6, elapsed time.Duration) *dhcpv6.Message {
	decoded, err := dhcpv6.MessageFromBytes(m.datagram(elapsed)[udpHeaderLen:])
	if err != nil {
		t.Fatal(err)
	}
	return decoded
}

func TestLibraryReadsOurMessages6(t *testing.T) {
	m := testMessage6()
	got := decode6(t, m, 1500*time.Millisecond)
	equal(t, "DUID-LL", got.Options.ClientID().Equal(&dhcpv6.DUIDLL{HWType: iana.HWTypeEthernet, LinkLayerAddr: m.mac}), true)
	equal(t, "IAID", got.Options.OneIANA().IaId, [4]byte{0, 1, 2, 3})
	equal(t, "address", got.Options.OneIANA().Options.OneAddress().IPv6Addr.String(), "2001:db8::7")
	equal(t, "elapsed", got.Options.ElapsedTime(), 1500*time.Millisecond)
	equal(t, "rapid commit", got.GetOneOption(dhcpv6.OptionRapidCommit) != nil, true)
	equal(t, "asks for 59", got.IsOptionRequested(dhcpv6.OptionBootfileURL), true)

	m.kind = dhcpv6.MessageTypeInformationRequest
	got = decode6(t, m, time.Hour)
	equal(t, "type", got.MessageType, dhcpv6.MessageTypeInformationRequest)
	equal(t, "IA_NA", got.Options.OneIANA(), nil)
	equal(t, "elapsed", got.Options.ElapsedTime(), 0xffff*10*time.Millisecond)
}

// replyCases6 maps replies to testMessage6 to what outcome6 makes of them.
func replyCases6(t testing.TB) map[string][]byte {
	const forever = 0xffffffff * time.Second
	reply := func(options ...dhcpv6.Option) []byte {
		return answer6(decode6(t, testMessage6(), 0), dhcpv6.MessageTypeReply, 1, options...).ToBytes()
	}
	ia := func(t1, t2 time.Duration, options ...dhcpv6.Option) dhcpv6.Option {
		return &dhcpv6.OptIANA{IaId: [4]byte{0, 1, 2, 3}, T1: t1, T2: t2, Options: dhcpv6.IdentityOptions{Options: options}}
	}
	const usual = "2001:db8::51/128 30m0s 52m30s 1h0m0s "
	return map[string][]byte{
		usual + "[] [] []":                     reply(),
		usual + "[2001:db8::53] [a.test b] []": reply(dhcpv6.OptDNS(net.IPv6zero, net.ParseIP("2001:db8::53")), raw6(24, "\x01a\x04test\x00\x00\x01b\x00")),
		usual + "[] [] [23 24]":                reply(raw6(23, "short"), raw6(24, "\x03a\nb\x00")),
		usual + "[] [] [24]":                   reply(raw6(24, "\x01a\xc0\x00")),
		"2001:db8::7/128 1s 2s 4s [] [] []": reply(ia(time.Second, 2*time.Second,
			address6("2001:db8::8", time.Hour, time.Hour), address6("2001:db8::7", 0, 4*time.Second), address6("2001:db8::9", time.Hour, time.Hour))),
		"2001:db8::8/128 0s 0s 0s [] [] []": reply(ia(forever, forever, address6("2001:db8::7", 0, 0), address6("2001:db8::8", forever, forever))),
		"no usable address": reply(ia(0, 0, address6("ff02::1", 0, time.Hour), address6("fe80::1", 0, time.Hour),
			address6("::ffff:192.0.2.1", 0, time.Hour), address6("2001:db8::8", time.Hour, time.Second), raw6(dhcpv6.OptionIAAddr, "short"))),
		`NoBinding "no\x1b"`:         reply(ia(0, 0, &dhcpv6.OptStatusCode{StatusCode: iana.StatusNoBinding, StatusMessage: "no\x1b"})),
		"status 77":                  reply(&dhcpv6.OptStatusCode{StatusCode: 77}),
		"an option is cut short":     append(reply(), 0, 59, 0, 2, 'x'),
		"no valid Server Identifier": reply(raw6(dhcpv6.OptionServerID, strings.Repeat("x", maxDUID+1))),
		"ignored":                    slices.Concat([]byte{200}, reply()[1:]),
	}
}

func outcome6(payload []byte) (*Lease, string) {
	m := testMessage6()
	r, err := parseReply6(netip.MustParseAddr("fe80::1"), payload, m)
	switch {
	case err != nil:
		return nil, err.Error()
	case r == nil:
		return nil, "ignored"
	case r.whyNot != "":
		return nil, r.whyNot
	}
	l, malformed := r.lease(m, time.Time{})
	return l, fmt.Sprintf("%v %v %v %v %v %v %d", l.Addr, l.Renew, l.Rebind, l.Duration, l.DNS, l.Domains, malformed)
}

func TestReplies6(t *testing.T) {
	for want, payload := range replyCases6(t) {
		_, got := outcome6(payload)
		equal(t, "outcome", got, want)
	}
}

func FuzzReply6(f *testing.F) {
	for _, payload := range replyCases6(f) {
		f.Add(payload)
	}
	f.Fuzz(func(t *testing.T, payload []byte) {
		l, outcome := outcome6(payload)
		if strings.ContainsFunc(outcome, func(r rune) bool { return r < ' ' }) {
			t.Errorf("%q is not plain text", outcome)
		}
		if l != nil && (!l.Addr.Addr().IsGlobalUnicast() || l.Renew > l.Rebind || l.Rebind > l.Duration || len(l.ServerDUID) > maxDUID) {
			t.Errorf("unusable lease %#v", l)
		}
	})
}
