package test

import (
	"encoding/json"
	"slices"
	"strings"
	"testing"

	"github.com/iscsiboot/iscsiboot/internal/lab"
)

// Lines for dnsmasq on the default segment.
const (
	slaacOnly = "dhcp-range=2001:db8::,ra-only"
	stateless = "dhcp-range=2001:db8::,ra-stateless"
	stateful  = "dhcp-range=2001:db8::50,2001:db8::50,64,1h"
	leases4   = "dhcp-range=192.0.2.50,192.0.2.50,1h"
)

func pathTo(host, target string) string { return "iscsi:" + host + ":::1:" + target }
func option17(path string) string       { return "dhcp-option=17," + path }
func option59(path string) string       { return `dhcp-option=option6:59,"` + path + `"` }

// storageHost serves rootName and dataName at addrs.
func storageHost(l *lab.Lab, addrs ...string) (*lab.Host, *lab.Tgt) {
	h := l.Host("storage", addrs...)
	return h, h.Tgt(lab.Target{Name: rootName, LUNs: lab.LUNs{1: l.Disk(1 << 20)}}, lab.Target{Name: dataName, LUNs: lab.LUNs{1: l.Disk(1 << 20)}})
}

func checkWith(t *testing.T, h *lab.Host, words ...string) lab.Result {
	t.Helper()
	return agent(t, h, "check", "--cmdline", strings.Join(words, " "))
}

func netRecords(h *lab.Host) string { return h.Must("sh", "-c", "cat /run/iscsiboot/lease-*.json") }

func TestNetworkStatic(t *testing.T) {
	t.Parallel()
	l := lab.New(t)
	l.Segment("198.51.100.0/24", "2001:db8:1::/64")
	l.Router("192.0.2.1 2001:db8::1", "198.51.100.1 2001:db8:1::1").Dnsmasq("host-record=san.example.com,198.51.100.2")
	storage, _ := storageHost(l, "198.51.100.2 2001:db8:1::2")
	storage.Gateway("198.51.100.1")
	storage.Gateway("2001:db8:1::1")

	h := l.Host("both", "", "")
	words := "ip=192.0.2.5::192.0.2.1:255.255.255.0::eth1:none:1400:52:54:00:ab:cd:ef ip=[2001:db8::5]:::64::eth1:none " +
		"rd.route=[2001:db8:1::/64]:[2001:db8::1] nameserver=192.0.2.1 netroot="
	expect(t, checkWith(t, h, words+pathTo("[2001:db8:1::2]", rootName)), 0, "eth1 192.0.2.5/24, router 192.0.2.1, static", "eth1 2001:db8::5/64, static")
	expect(t, checkWith(t, h, words+pathTo("san.example.com", rootName)), 0)
	contains(t, h.Must("ip", "address", "show", "eth1"), "mtu 1400", "52:54:00:ab:cd:ef")
	contains(t, netRecords(h), `"static":["192.0.2.5/24","2001:db8::5/64"]`, `{"to":"2001:db8:1::/64","via":"2001:db8::1"}`)
	expectAbsent(t, h.Must("ip", "link", "show", "eth0"), "UP")
	equalText(t, h.Must("cat", "/proc/sys/net/ipv6/conf/eth1/accept_dad"), h.Must("cat", "/proc/sys/net/ipv6/conf/eth0/accept_dad"))

	// An address that names no interface goes on one that is plugged in.
	h = l.Host("anaconda", "", "")
	h.NIC(0).Cut()
	target := "netroot=" + pathTo("198.51.100.2", rootName)
	expect(t, checkWith(t, h, "ip=192.0.2.6 netmask=24 gateway=192.0.2.1", target), 0, "eth1 192.0.2.6/24")
	expectAbsent(t, h.Must("ip", "address", "show", "eth0"), "192.0.2.6")

	h = l.Host("configured", "192.0.2.7")
	h.Gateway("192.0.2.1")
	expect(t, checkWith(t, h, "ip=192.0.2.8:::24::eth0:none:1400", target), 0, "192.0.2.7/24, already configured, so 192.0.2.8/24 is not added")
	contains(t, h.Must("ip", "address", "show", "eth0"), "mtu 1500")
	expectAbsent(t, h.Must("ip", "address"), "192.0.2.8")
	expectPackets(t, l.Net, "dhcp || dhcpv6", false)
}

func TestNetworkIPv6Only(t *testing.T) {
	t.Parallel()
	const solicit, inform = "dhcpv6.msgtype == 1", "dhcpv6.msgtype == 11"
	path := pathTo("[2001:db8::1]", rootName)
	for name, c := range map[string]struct {
		dnsmasq        []string
		words          string
		line, record   string
		sent, withheld string
	}{
		"SLAAC with the router's name server": {[]string{slaacOnly, "host-record=san.example.com,2001:db8::1"},
			"ip=auto6 netroot=" + pathTo("san.example.com", rootName), "/64, by SLAAC", `"slaac":["2001:db8::5054:`, "dns", inform + " || dhcp"},
		"stateless": {[]string{stateless, option59(path)}, "", "by SLAAC, options from DHCP server fe80::", `"slaac":`, inform, "dhcpv6.msgtype == 3"},
		"stateful":  {[]string{stateful, "enable-ra", option59(path)}, "", "2001:db8::50/128, from DHCPv6 server", `"server_duid":`, solicit, inform},
		"no router": {[]string{stateful, option59(path)}, "", "2001:db8::50/128", `"lease6":{"address":"2001:db8::50/128"`, solicit, "icmpv6.type == 134"},
		"ip=dhcp6":  {[]string{stateful, "enable-ra", option59(path)}, "ip=dhcp6", "2001:db8::50/128", `"seconds":3600`, solicit, "dhcp"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			l := lab.New(t)
			server, _ := storageHost(l, "2001:db8::1")
			server.Dnsmasq(c.dnsmasq...)
			h := l.Host("host", "")
			expect(t, checkWith(t, h, c.words), 0, c.line)
			contains(t, netRecords(h), c.record)
			expectPackets(t, l.Net, c.sent, true)
			expectPackets(t, l.Net, c.withheld+" || icmpv6.type == 135 && ipv6.src == ::", false) // nor a probe for duplicates

			// Nothing that the connection depends on runs out, and a later run adds nothing.
			addrs := h.Must("ip", "-o", "address", "show", "scope", "global")
			contains(t, addrs, "valid_lft forever")
			if routes := strings.Split(h.Must("ip", "-6", "route", "show", "2001:db8::/64"), "\n"); !slices.ContainsFunc(routes, func(r string) bool {
				return r != "" && !strings.Contains(r, "expires")
			}) {
				t.Errorf("every route expires: %q", routes)
			}
			expect(t, checkWith(t, h, c.words), 0)
			equalText(t, h.Must("ip", "-o", "address", "show", "scope", "global"), addrs)
		})
	}
}

func TestNetworkOfTheOtherFamily(t *testing.T) {
	t.Parallel()
	l := lab.New(t)
	server, _ := storageHost(l, "192.0.2.1")
	server.Dnsmasq(option17(pathTo("192.0.2.1", rootName)))

	expect(t, checkWith(t, l.Host("v4", ""), "ip=dhcp"), 0)
	expectPackets(t, l.Net, "dhcpv6", false)
	expect(t, checkWith(t, l.Host("default", "")), 0, "from DHCP server 192.0.2.1")
	expect(t, checkWith(t, l.Host("v6", ""), "iscsiboot.timeout=2 netroot="+pathTo("[2001:db8::1]", rootName)), 3, "eth0: no IPv6 router answers")
	off := l.Host("off", "")
	expect(t, checkWith(t, off, "iscsiboot.timeout=0.5 ip=off"), 3, "eth0: has no address, and ip= gives it none")
	expectAbsent(t, off.Must("ip", "link", "show", "eth0"), "UP")
}

func TestNetworkDualStackWithSlowDHCPv4(t *testing.T) {
	t.Parallel()
	l := lab.New(t)
	storage, tgt := storageHost(l, "192.0.2.1 2001:db8::1")
	firstTargetCHAP(tgt, "node1", "placeholder12")
	storage.Dnsmasq(slaacOnly)
	l.Host("slow", "192.0.2.2").Dnsmasq("dhcp-reply-delay=1", option17(pathTo("192.0.2.1", rootName)),
		"dhcp-option=encap:175,190,node1", "dhcp-option=encap:175,191,placeholder12")
	storage.SLPD(lab.Registration("[2001:db8::1]:3260", dataName, "any"))

	// Discovery over IPv6 would offer another disk.
	out := decode(t, agent(t, l.Host("path", ""), "check", "--json", "--cmdline", "iscsiboot.slp.agent=[2001:db8::1]"), 0)
	if len(out.Candidates) != 1 || out.Candidates[0].Target != rootName {
		t.Errorf("candidates = %v", out.Candidates)
	}
	// The login over IPv6 is refused until the lease brings the secret.
	target := "netroot=" + pathTo("[2001:db8::1]", rootName)
	expect(t, checkWith(t, l.Host("secret", ""), asHost, target), 0, "authentication: CHAP")
	// Any other source of a secret wins over the lease.
	expect(t, checkWith(t, l.Host("wrong", ""), "ip=dhcp rd.iscsi.username=node1 rd.iscsi.password=placeholder99"), 6)
}

func TestNetworkLinkLocalPortal(t *testing.T) {
	t.Parallel()
	l := lab.New(t)
	storage, _ := storageHost(l, "2001:db8::1")
	storage.Must("ip", "address", "add", "fe80::1/64", "dev", "eth0")
	for portal, words := range map[string]string{"[fe80::1]": "", "[fe80::1%eth1]": "ip=link6"} {
		h := l.Host("host")
		h.Plug(l.Segment(), "")
		h.AddNIC("")
		expect(t, checkWith(t, h, words, "netroot="+pathTo(portal, rootName)), 0, "eth1 link-local address only")
	}
}

func TestNetworkChoiceOfInterface(t *testing.T) {
	t.Parallel()
	l := lab.New(t)
	second := l.Segment("198.51.100.0/24")
	storage, _ := storageHost(l, "192.0.2.1", "198.51.100.1")
	storage.Dnsmasq("except-interface=eth1", option17(pathTo("192.0.2.1", dataName)))
	l.Host("slow", "198.51.100.2").Dnsmasq("dhcp-reply-delay=1", option17(pathTo("198.51.100.1", rootName)))
	newHost := func(t *testing.T) (h *lab.Host, mac string) {
		h = l.Host("host", "").With(t)
		return h, h.Plug(second, "").MAC.String()
	}
	const right = "login: " + rootName

	t.Run("BOOTIF", func(t *testing.T) {
		h, mac := newHost(t)
		expect(t, checkWith(t, h, "ip=dhcp BOOTIF=01-"+strings.ReplaceAll(mac, ":", "-")), 0, right)
		expectAbsent(t, h.Must("ip", "link", "show", "eth0"), "UP")
	})
	t.Run("bootdev", func(t *testing.T) {
		h, _ := newHost(t)
		expect(t, checkWith(t, h, "ip=eth0:dhcp ip=eth1:dhcp bootdev=eth1"), 0, right)
		best, rest, _ := strings.Cut(h.Must("ip", "route", "show", "default"), "\n")
		contains(t, best, "dev eth1")
		contains(t, rest, "dev eth0")
	})
	t.Run("unplugged bootdev", func(t *testing.T) {
		h, _ := newHost(t)
		h.NIC(1).Cut()
		expect(t, checkWith(t, h, "ip=eth0:dhcp ip=eth1:dhcp bootdev=eth1"), 0, "login: "+dataName)
	})
	t.Run("ifname", func(t *testing.T) {
		h, mac := newHost(t)
		expect(t, checkWith(t, h, "ip=eth0:dhcp ifname=eth0:"+mac), 0, right, "network: eth0 198.51.100.")
	})
	t.Run("udev's name", func(t *testing.T) {
		h, mac := newHost(t)
		expect(t, checkWith(t, h, "iscsiboot.timeout=0.2 ip=ens3:dhcp"), 3, "ens3 does not exist (there are: eth0 ", "eth1 "+mac)
		expect(t, checkWith(t, h, "ip=enx"+strings.ReplaceAll(mac, ":", "")+":dhcp"), 0, right)
	})
}

func TestNetworkNameServers(t *testing.T) {
	t.Parallel()
	l := lab.New(t)
	l.Host("server", "192.0.2.1").Dnsmasq(option17(pathTo("192.0.2.1", rootName)))
	for words, want := range map[string]string{"": "192.0.2.9 192.0.2.8 192.0.2.1", "rd.peerdns=0": "192.0.2.9 192.0.2.8"} {
		h := l.Host("host", "")
		h.Must("rm", "/etc/resolv.conf")
		expect(t, agent(t, h, "resolve", "--cmdline", "nameserver=192.0.2.9 ip=::::::dhcp:192.0.2.8 "+words), 0)
		equalText(t, h.Must("sh", "-c", "echo $(sed -n 's/^nameserver//p' /etc/resolv.conf)"), want+"\n")
	}
}

func TestNetworkBridgeWithLateMember(t *testing.T) {
	t.Parallel()
	l := lab.New(t)
	server, _ := storageHost(l, "192.0.2.1")
	server.Dnsmasq(option17(pathTo("192.0.2.1", rootName)), "dhcp-option=26,2000")
	h := l.Host("host")
	first := h.Plug(l.Segment(), "")
	p := h.Start(lab.Binary(t, "iscsiboot"), "check", "--cmdline", "bridge=br0:eth0,eth1")
	p.WaitLog("eth1 does not exist")
	h.AddNIC("")
	expect(t, p.Wait(), 0, "network: br0 192.0.2.")

	var record struct {
		Interface, MAC, Kind string
		Below                []struct{ Interface string }
	}
	if err := json.Unmarshal([]byte(netRecords(h)), &record); err != nil || record.Kind != "bridge" || record.MAC != first.MAC.String() || len(record.Below) != 2 {
		t.Errorf("the record is %+v, %v", record, err)
	}
	contains(t, h.Must("ip", "link", "show", "eth1"), "mtu 2000", "master br0")
}

// twoRouters puts the storage behind the router of a second segment. The
// default segment's router, which answers DHCP sooner, knows no way there.
func twoRouters(l *lab.Lab, disk string) (second *lab.Segment) {
	second = l.Segment("198.51.100.0/25")
	l.Segment("198.51.100.128/25")
	l.Host("office", "192.0.2.1").Dnsmasq(leases4)
	l.Router("198.51.100.1", "198.51.100.129").Dnsmasq("dhcp-range=198.51.100.50,198.51.100.50,1h", "dhcp-reply-delay=1")
	storage := l.Host("storage", "198.51.100.130")
	storage.Gateway("198.51.100.129")
	storage.Tgt(lab.Target{Name: rootName, LUNs: lab.LUNs{1: disk}})
	return second
}

func TestNetworkTargetBehindSecondRouter(t *testing.T) {
	t.Parallel()
	l := lab.New(t)
	second := twoRouters(l, l.Disk(1<<20))
	h := l.Host("host", "")
	h.Plug(second, "")
	expect(t, checkWith(t, h, "netroot="+pathTo("198.51.100.130", rootName)), 0, "198.51.100.130 is reached through router 198.51.100.1")
	contains(t, h.Must("ip", "route", "get", "198.51.100.131"), "dev eth0")
	contains(t, h.Must("ip", "route", "get", "198.51.100.130"), "dev eth1")
}
