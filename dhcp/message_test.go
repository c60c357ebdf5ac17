package dhcp

import (
	"bytes"
	"net/netip"
	"strings"
	"testing"

	"github.com/insomniacslk/dhcp/dhcpv4"

	"github.com/iscsiboot/iscsiboot/internal/lab"
)

func withFields(sname, file, options string) []byte {
	b := withOptions(options)
	copy(b[snameAt:], sname)
	copy(b[fileAt:], file)
	return b
}

type fieldCase struct {
	name    string
	payload []byte
	want    string // the root path or the error
}

func fieldCases() []fieldCase {
	full := "iscsi:" + strings.Repeat("x", 122)
	return []fieldCase{
		{"file", withFields("", "iscsi:a\x00junk", "\xff"), "iscsi:a"},
		{"full file", withFields("", full, ""), full},
		{"no vendor field", withFields("", "iscsi:a", "")[:optionsAt], "iscsi:a"},
		{"no cookie", append(withFields("", "iscsi:a", "")[:optionsAt], "CMU\x00\x11\x07iscsi:b"...), "iscsi:a"},
		{"67 before file", withFields("", "iscsi:a", "\x43\x07iscsi:b"), "iscsi:b"},
		{"junk after End", withOptions("\x11\x07iscsi:a\xff\x11\x09"), "iscsi:a"},
		{"all three", withFields("\x11\x01c\xff", "\x11\x01b\xff", "\x11\x07iscsi:a\x34\x01\x03\xff"), "iscsi:abc"},
		{"file only", withFields("\x11\x01c", "\x11\x01b", "\x34\x01\x01\x11\x07iscsi:a"), "iscsi:ab"},
		{"sname only", withFields("\x11\x01c", "\x11\x01b", "\x34\x01\x02\x11\x07iscsi:a"), "iscsi:ac"},
		{"not overloaded", withFields("\x11\x01c", "\x11\x01b", "\x11\x07iscsi:a"), "iscsi:a"},
		{"overloaded file is no name", withFields("", "iscsi:a", "\x34\x01\x01"), ""},
		{"overload within file", withFields("\x11\x01c", "\x34\x01\x03", "\x34\x01\x01"), ""},
		{"past the end of sname", withFields("\x11\x3f", "", "\x34\x01\x02"), "an option is cut short"},
		{"no length", withOptions("\x11"), "an option is cut short"},
		{"short header", withOptions("")[:optionsAt-1], "shorter than a BOOTP header"},
	}
}

func TestFields(t *testing.T) {
	for _, c := range fieldCases() {
		if l, _, err := leaseOf(c.payload); err != nil {
			equal(t, c.name, err.Error(), c.want)
		} else {
			equal(t, c.name, l.RootPath, c.want)
		}
	}
}

func TestRawBytesOutliveTheBuffer(t *testing.T) {
	payload := withFields("\x11\x01c", "\x11\x01b", "\x11\x07iscsi:a\x34\x01\x03\xff\x00\x00")
	buf := bytes.Clone(payload)
	r, err := parseReply(netip.Addr{}, buf)
	if clear(buf); err != nil || !bytes.Equal(r.raw, payload) {
		t.Errorf("%v: %v", err, r)
	}
}

// bootReply is what a server that knows nothing of DHCP makes of any request.
func bootReply(m *dhcpv4.DHCPv4, vendor string) []byte {
	return append(answer(m, dhcpv4.MessageTypeOffer, 7)[:optionsAt:optionsAt], vendor+strings.Repeat("\x00", 64-len(vendor))...)
}

func TestPlainBOOTP(t *testing.T) {
	l := lab.New(t)
	ctx, client := newClient(t, l)
	script(t, l, func(m *dhcpv4.DHCPv4) [][]byte {
		return [][]byte{bootReply(m, magicCookie+"\x01\x04\xff\xff\xff\x80\x11\x2f"+testRootPath)}
	})
	lease := mustLease(t, "192.0.2.57 from 192.0.2.1")(client.Discover(ctx, nil))
	equal(t, "lease", lease.Addr.String()+" "+lease.RootPath, "192.0.2.57/25 "+testRootPath)
	equal(t, "informed", mustLease(t, "192.0.2.57 from 192.0.2.1")(client.Inform(ctx, lease.Addr)).RootPath, testRootPath)
	// RFC 1542 section 2.1 lets a BOOTP server drop anything shorter.
	equal(t, "requests under 300 bytes", len(l.Net.Packets("dhcp.type == 1 && udp.length < 308")), 0)
}

// A BOOTP server and a proxy answer every message, in either order.
func TestProxyOfferIsMerged(t *testing.T) {
	for name, proxyFirst := range map[string]bool{"proxy first": true, "proxy last": false} {
		t.Run(name, func(t *testing.T) {
			l := lab.New(t)
			ctx, client := newClient(t, l)
			script(t, l, func(m *dhcpv4.DHCPv4) [][]byte {
				if !isDiscover(m) {
					return [][]byte{bootReply(m, ""), answer(m, dhcpv4.MessageTypeAck, 2, dhcpv4.OptRootPath("/srv/nfs"))}
				}
				proxy := answer(m, dhcpv4.MessageTypeOffer, 9, dhcpv4.OptRootPath(testRootPath), dhcpv4.OptGeneric(optionInitiatorName, []byte("host")))
				clear(proxy[yiaddrAt : yiaddrAt+4])
				offer := answer(m, dhcpv4.MessageTypeOffer, 2)
				if proxyFirst {
					return [][]byte{proxy, offer}
				}
				return [][]byte{bootReply(m, ""), offer, proxy}
			})
			lease := mustLease(t, "192.0.2.52 from 192.0.2.2")(client.Discover(ctx, nil))
			equal(t, "options", lease.RootPath+" "+lease.InitiatorName, testRootPath+" host")
		})
	}
}
