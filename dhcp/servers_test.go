package dhcp

import (
	"encoding/json"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/iscsiboot/iscsiboot/internal/lab"
	"github.com/iscsiboot/iscsiboot/rootpath"
)

// What the manual's examples give the second interface made in a lab.
const (
	examplePath = "iscsi:192.0.2.1:::1:iqn.2026-01.com.example:root"
	exampleName = "iqn.2026-01.com.example:host"
)

// example returns one of the manual's files, with each old replaced by its new.
func example(t *testing.T, name string, oldNew ...string) string {
	t.Helper()
	file, err := os.ReadFile("../docs/examples/" + name)
	if err != nil {
		t.Fatal(err)
	}
	text := string(file)
	for pair := range slices.Chunk(oldNew, 2) {
		if !strings.Contains(text, pair[0]) {
			t.Fatalf("%s has no %q", name, pair[0])
		}
		text = strings.ReplaceAll(text, pair[0], pair[1])
	}
	return text
}

func equal[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s = %v, want %v", what, got, want)
	}
}

// trace collects what a client logs.
type trace struct{ packets, warnings []string }

func traced(t *testing.T, c *Client) *trace {
	tr := &trace{}
	c.Log = func(verbose bool, line string) {
		t.Log(line)
		if verbose {
			tr.packets = append(tr.packets, line)
		} else {
			tr.warnings = append(tr.warnings, line)
		}
	}
	return tr
}

func (tr *trace) has(text string) bool { return strings.Contains(strings.Join(tr.packets, "\n"), text) }

func TestKea4(t *testing.T) {
	l := lab.New(t)
	l.Host("server", "192.0.2.1").Kea4(example(t, "kea-dhcp4.conf"))
	ctx, client := newClient(t, l)
	lease := mustLease(t, "192.0.2.50 from 192.0.2.1")(client.Discover(ctx, nil))
	equal(t, "options", lease.RootPath+" "+lease.InitiatorName, examplePath+" "+exampleName)
	mustLease(t, "192.0.2.50 from 192.0.2.1")(client.Confirm(ctx, lease))
}

func TestDhcpdWithCredentials(t *testing.T) {
	l := lab.New(t)
	l.Host("server", "192.0.2.1").Dhcpd(example(t, "dhcpd.conf"))
	ctx, client := newClient(t, l)
	lease := mustLease(t, "192.0.2.50 from 192.0.2.1")(client.Discover(ctx, nil))
	equal(t, "options", lease.RootPath+" "+lease.InitiatorName, examplePath+" "+exampleName)
	equal(t, "credentials", lease.Credentials, rootpath.Credentials{User: "web1", Secret: "replace-this-secret"})
	stored, err := json.Marshal(lease)
	if shown := fmt.Sprintf("%s %v %+v", stored, lease, *lease); err != nil || strings.Contains(shown, "replace-this") || strings.Contains(shown, "iscsi:") {
		t.Errorf("%v: %s", err, shown)
	}
}

// The options outgrow a packet of 1500 bytes, so dhcpd splits them and puts
// the last parts in the file and sname fields.
func TestDhcpdSplitsAndOverloads(t *testing.T) {
	l := lab.New(t)
	long := func(n int) (s string) {
		for i := 0; len(s) < n; i++ {
			s += fmt.Sprint(i, ".")
		}
		return s[:n]
	}
	path, name := examplePath+long(900), exampleName+long(330)
	l.Host("server", "192.0.2.1").Dhcpd(example(t, "dhcpd.conf", examplePath, path, exampleName, name))
	ctx, client := newClient(t, l)
	lease := mustLease(t, "192.0.2.50 from 192.0.2.1")(client.Discover(ctx, nil))
	equal(t, "root path", lease.RootPath, path)
	equal(t, "initiator", lease.InitiatorName, name)
	equal(t, "user", lease.Credentials.User, "web1")
	if len(l.Net.Packets("dhcp.option.option_overload == 3")) == 0 {
		t.Error("dhcpd did not overload both fields")
	}
}

func TestBootpd(t *testing.T) {
	for name, edits := range map[string][]string{
		"boot file": nil,
		"option 17": {":bf=", ":rp="},
		"no cookie": {":sm=", ":vm=cmu:sm="},
	} {
		t.Run(name, func(t *testing.T) {
			l := lab.New(t)
			l.Host("server", "192.0.2.1").Bootpd(example(t, "bootptab", edits...))
			ctx, client := newClient(t, l)
			tr := traced(t, &client)
			lease := mustLease(t, "192.0.2.50 from 192.0.2.1")(client.Discover(ctx, nil))
			equal(t, "root path", lease.RootPath, examplePath)
			equal(t, "duration", lease.Duration, 0)
			// Debian's bootpd dresses its answer as DHCP where it can.
			equal(t, "plain BOOTP", tr.has("got BOOTREPLY"), name == "no cookie")
			mustLease(t, "192.0.2.50 from 192.0.2.1")(client.Confirm(ctx, lease))
		})
	}
}

func TestDnsmasqRapidCommitBootFileAndCredentials(t *testing.T) {
	l := lab.New(t)
	// Too long for the file field, and for one option 175.
	path, secret := examplePath+strings.Repeat("x", 150), " "+strings.Repeat("s", 130)
	l.Host("server", "192.0.2.1").Dnsmasq("dhcp-range=192.0.2.50,192.0.2.50", "dhcp-rapid-commit", "dhcp-option=17,/srv/nfs", "dhcp-boot="+path,
		"dhcp-option=encap:175,190,host", `dhcp-option=encap:175,191,"`+secret+`1"`,
		"dhcp-option=encap:175,192,target", `dhcp-option=encap:175,193,"`+secret+`2"`)
	ctx, client := newClient(t, l)
	tr := traced(t, &client)
	lease := mustLease(t, "192.0.2.50 from 192.0.2.1")(client.Discover(ctx, nil))
	equal(t, "sent a DHCPREQUEST", tr.has("DHCPREQUEST"), false)
	equal(t, "root path", lease.RootPath, path)
	equal(t, "credentials", lease.Credentials, rootpath.Credentials{
		User: "host", Secret: rootpath.Secret(secret + "1"), ReverseUser: "target", ReverseSecret: rootpath.Secret(secret + "2"),
	})
}

func TestDnsmasqProxy(t *testing.T) {
	l := lab.New(t)
	l.Host("server", "192.0.2.1").Dnsmasq("dhcp-range=192.0.2.50,192.0.2.50")
	l.Host("proxy", "192.0.2.2").Dnsmasq("dhcp-range=192.0.2.0,proxy", `pxe-service=x86PC,"Local disk"`, "dhcp-boot="+examplePath)
	ctx, client := newClient(t, l)
	lease := mustLease(t, "192.0.2.50 from 192.0.2.1")(client.Discover(ctx, nil))
	equal(t, "root path", lease.RootPath, examplePath)
	equal(t, "root path when confirmed", mustLease(t, "192.0.2.50 from 192.0.2.1")(client.Confirm(ctx, lease)).RootPath, examplePath)
}

// Both families are relayed, and the renewal is routed past the relay.
func TestDnsmasqRelay(t *testing.T) {
	l := lab.New(t)
	l.Segment("198.51.100.0/24", "2001:db8:1::/64")
	router, server := l.Router("192.0.2.1 2001:db8::1", "198.51.100.1 2001:db8:1::1"), l.Host("server", "198.51.100.2 2001:db8:1::2")
	server.Gateway("198.51.100.1")
	server.Gateway("2001:db8:1::1")
	server.Dnsmasq("dhcp-range=192.0.2.50,192.0.2.50,255.255.255.0", "dhcp-option=17,"+examplePath,
		"dhcp-range=2001:db8::50,2001:db8::50,64", `dhcp-option=option6:59,"`+testRootPath6+`"`)
	relay := router.Dnsmasq("#dhcp-range=none", "dhcp-relay=192.0.2.1,198.51.100.2", "dhcp-relay=2001:db8::1,2001:db8:1::2")
	ctx, client := newClient(t, l)
	lease6 := mustLease(t, "2001:db8::50 from fe80::5054:ff:fe00:1")(Client6(client).Solicit(ctx, nil))
	equal(t, "option 59", lease6.RootPath, testRootPath6)
	mustLease(t, "2001:db8::50 from fe80::5054:ff:fe00:1")(Client6(client).Extend(ctx, lease6))
	lease := mustLease(t, "192.0.2.50 from 198.51.100.2")(client.Discover(ctx, nil))
	equal(t, "option 17", lease.RootPath, examplePath)

	relay.Kill()
	l.Local().Must("ip", "address", "add", lease.Addr.String(), "dev", "eth0")
	l.Local().Gateway(lease.Routes[0].Router.String())
	mustLease(t, "192.0.2.50 from 198.51.100.2")(client.Extend(ctx, lease))
}
