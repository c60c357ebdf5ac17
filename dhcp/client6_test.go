package dhcp

import (
	"fmt"
	"net"
	"strings"
	"testing"

	"github.com/insomniacslk/dhcp/dhcpv6"

	"github.com/iscsiboot/iscsiboot/internal/lab"
)

const testRootPath6 = "iscsi:[2001:db8::1]:::1:iqn.2026-01.com.example:root"

// The link has just come up, so its address is tentative at first.
func TestDnsmasq6(t *testing.T) {
	l := lab.New(t)
	l.Host("server", "2001:db8::1").Dnsmasq("dhcp-range=2001:db8::50,2001:db8::50,1h", `dhcp-option=option6:59,"`+testRootPath6+`"`,
		"dhcp-option=option6:23,[2001:db8::53]", "dhcp-option=option6:24,a.example.com,example.net")
	ctx, client := newClient(t, l)
	options := func(lease *Lease, err error) *Lease {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
		if got := fmt.Sprint(lease.RootPath, lease.DNS, lease.Domains); got != testRootPath6+"[2001:db8::53] [a.example.com example.net]" {
			t.Errorf("options: %s", got)
		}
		return lease
	}
	lease := options(Client6(client).Solicit(ctx, nil))
	if got := fmt.Sprint(lease, lease.Duration); got != "2001:db8::50/128, from DHCPv6 server fe80::5054:ff:fe00:1 1h0m0s" {
		t.Errorf("leased %s", got)
	}
	if lease := options(Client6(client).Inform(ctx)); lease.Addr.IsValid() || lease.Duration != 0 {
		t.Errorf("Inform gave %v for %v", lease, lease.Duration)
	}
}

func TestKea6(t *testing.T) {
	l := lab.New(t)
	server := l.Host("server", "2001:db8::1")
	kea := server.Kea6(example(t, "kea-dhcp6.conf", `"ip-addresses": ["2001:db8::50"],`, "", `{"pool": "2001:db8::100 - 2001:db8::1ff"}`, ""))
	ctx, client := newClient(t, l)
	tr := traced(t, &client)
	client.Waiting = func(what string) {
		if kea != nil && strings.Contains(what, "answered with NoAddrsAvail") {
			kea.Kill()
			kea = nil
			server.Kea6(example(t, "kea-dhcp6.conf", `"rapid-commit": true,`, ""))
		}
	}
	lease := mustLease(t, "2001:db8::50 from fe80::5054:ff:fe00:1")(Client6(client).Solicit(ctx, nil))
	equal(t, "root path", lease.RootPath, testRootPath6)
	equal(t, "sent a Request", tr.has("sent DHCPv6 Request"), true)
	mustLease(t, "2001:db8::50 from fe80::5054:ff:fe00:1")(Client6(client).Solicit(ctx, lease))
}

func TestRootPathOutranksPreference6(t *testing.T) {
	const path = `{"name": "bootfile-url", "data": "` + testRootPath6 + `"}`
	l := lab.New(t)
	ctx, client := newClient(t, l)
	kea := func(n int, options string) {
		l.Host(fmt.Sprint("server", n), fmt.Sprint("2001:db8::", n)).Kea6(fmt.Sprintf(`{"Dhcp6": {"interfaces-config": {"interfaces": ["eth0"]},
			"subnet6": [{"id": 1, "subnet": "2001:db8::/64", "interface": "eth0", "pools": [{"pool": "2001:db8::5%d/128"}], "option-data": [%s]}]}}`, n, options))
	}
	kea(2, `{"name": "preference", "data": "255", "always-send": true}, {"name": "bootfile-url", "data": "tftp://[2001:db8::2]/x"}`)
	kea(3, path)
	mustLease(t, "2001:db8::53 from fe80::5054:ff:fe00:3")(Client6(client).Solicit(ctx, nil))
}

// script6 runs a server that sends whatever answer returns.
func script6(t *testing.T, l *lab.Lab, answer func(m *dhcpv6.Message) []*dhcpv6.Message) {
	t.Helper()
	var conn *net.UDPConn
	var err error
	l.Host("script", "2001:db8::1").Do(func() {
		var eth0 *net.Interface
		if eth0, err = net.InterfaceByName("eth0"); err == nil {
			conn, err = net.ListenMulticastUDP("udp6", eth0, &net.UDPAddr{IP: dhcpv6.AllDHCPRelayAgentsAndServers, Port: serverPort6})
		}
		if err == nil {
			go serve6(t, conn, eth0.Index, answer)
		}
	})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = conn.Close() })
}

func serve6(t *testing.T, conn *net.UDPConn, index int, answer func(m *dhcpv6.Message) []*dhcpv6.Message) {
	for buf := make([]byte, 1500); ; {
		n, from, err := conn.ReadFromUDP(buf)
		if err != nil {
			return
		}
		m, err := dhcpv6.MessageFromBytes(buf[:n])
		if err != nil {
			t.Errorf("the client sent a malformed message: %v", err)
			return
		}
		from.Zone = fmt.Sprint(index) // a name would be looked up in the wrong namespace
		for _, r := range answer(m) {
			_, _ = conn.WriteToUDP(r.ToBytes(), from)
		}
	}
}

func TestPreferenceAndJunk6(t *testing.T) {
	l := lab.New(t)
	ctx, client := newClient(t, l)
	path, preference := dhcpv6.OptBootFileURL(testRootPath6), func(n byte) dhcpv6.Option { return raw6(dhcpv6.OptionPreference, string([]byte{n})) }
	script6(t, l, func(m *dhcpv6.Message) []*dhcpv6.Message {
		if m.MessageType == dhcpv6.MessageTypeRequest {
			return []*dhcpv6.Message{answer6(m, dhcpv6.MessageTypeReply, 9), answer6(m, dhcpv6.MessageTypeReply, 3), answer6(m, dhcpv6.MessageTypeReply, 2)}
		}
		otherXID, otherClient := answer6(m, dhcpv6.MessageTypeAdvertise, 9, path, preference(255)), answer6(m, dhcpv6.MessageTypeAdvertise, 9, path, preference(255))
		otherXID.TransactionID[0]++
		otherClient.UpdateOption(raw6(dhcpv6.OptionClientID, "\x00\x03\x00\x01other!"))
		return []*dhcpv6.Message{
			otherXID, otherClient,
			answer6(m, dhcpv6.MessageTypeReply, 9, path), // without Rapid Commit
			answer6(m, dhcpv6.MessageTypeAdvertise, 4, preference(255)),
			answer6(m, dhcpv6.MessageTypeAdvertise, 1, path, preference(1)),
			answer6(m, dhcpv6.MessageTypeAdvertise, 2, path, preference(200)),
			answer6(m, dhcpv6.MessageTypeAdvertise, 3, path, preference(100)),
		}
	})
	equal(t, "the Advertise's root path", mustLease(t, "2001:db8::52 from fe80::5054:ff:fe00:2")(Client6(client).Solicit(ctx, nil)).RootPath, testRootPath6)
}
