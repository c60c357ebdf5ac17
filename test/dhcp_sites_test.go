package test

import (
	"strings"
	"testing"

	"github.com/iscsiboot/iscsiboot/internal/lab"
)

func TestDHCPAsSitesSetItUp(t *testing.T) {
	t.Parallel()
	far, near := pathTo("198.51.100.2", rootName), pathTo("192.0.2.1", rootName)
	const noRouter, ownName = "dhcp-option=3", "initiator: eui."
	for name, c := range map[string]struct {
		dnsmasq []string
		want    []string
	}{
		"routes only in option 249": {[]string{noRouter, "dhcp-option=249,198.51.100.0/24,192.0.2.1", option17(far)}, nil},
		"routes only in option 33":  {[]string{noRouter, "dhcp-option=33,198.51.100.2,192.0.2.1", option17(far)}, nil},
		"a short name and option 119": {[]string{"dhcp-option=119,example.org,storage.example.com", "local=/example.org/",
			"host-record=san.storage.example.com,198.51.100.2", option17(pathTo("san", rootName))}, nil},
		"option 43": {[]string{`dhcp-option=encap:43,201,"` + near + `"`, `dhcp-option=encap:43,203,"` + hostName + `"`},
			[]string{"initiator: " + hostName}},
		"the second path of option 43": {[]string{`dhcp-option=encap:43,201,"iscsi:192.0.2.1::3261:1:` + rootName + `"`, `dhcp-option=encap:43,202,"` + far + `"`},
			[]string{"at 198.51.100.2:3260"}},
		"another vendor's option 43": {[]string{`dhcp-option=encap:43,201,"ap.example.com"`, `dhcp-option=encap:43,203,"controller"`, option17(near)}, []string{ownName}},
		"an option 43 of plain text": {[]string{`dhcp-option=43,"5A1N;B2;K4;I192.0.2.7"`, option17(near)}, []string{ownName}},
		"an address in option 203":   {[]string{"dhcp-option=203,192.0.2.7", option17(near)}, []string{"warning: option 203", ownName}},
		"a URL in option 203":        {[]string{`dhcp-option=203,"http://example.com/phones.cfg"`, option17(near)}, []string{"warning: option 203", ownName}},
		"a host name in option 203":  {[]string{`dhcp-option=203,"tftp.example.com"`, option17(near)}, []string{"warning: option 203", ownName}},
		"text in option 175":         {[]string{`dhcp-option=175,"MCIPADD=192.0.2.7,MCPORT=1719"`, option17(near)}, nil},
		"an address in option 249":   {[]string{"dhcp-option=249,c0:00:02:07", option17(far)}, nil},
		"addresses only for reserved hosts": {[]string{"dhcp-range=2001:db8::,static,slaac", "enable-ra", option59(pathTo("[2001:db8::1]", rootName))},
			[]string{"by SLAAC, options from DHCP server"}},
		"an MTU too small for IPv6": {[]string{leases4, slaacOnly, "dhcp-option=26,576", option17(pathTo("[2001:db8::1]", rootName))},
			[]string{"keeping MTU 1500"}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			l := lab.New(t)
			l.Segment("198.51.100.0/24")
			router, storage := l.Router("192.0.2.1 2001:db8::1", "198.51.100.1"), l.Host("storage", "198.51.100.2")
			storage.Gateway("198.51.100.1")
			target := lab.Target{Name: rootName, LUNs: lab.LUNs{1: l.Disk(1 << 20)}}
			router.Tgt(target)
			storage.Tgt(target)
			router.Dnsmasq(c.dnsmasq...)
			expect(t, checkWith(t, l.Host("host", "")), 0, c.want...)
		})
	}
}

func TestEmptyScopeOptionLeavesTheChoiceToTheHost(t *testing.T) {
	t.Parallel()
	l := lab.New(t)
	server := l.Host("server", "192.0.2.1")
	server.SLPD(lab.Registration("192.0.2.1:3260", rootName, hostName), "--scope", "san")
	server.Dnsmasq("dhcp-option=79,0b")
	expectCandidates(t, agent(t, l.Host("host", ""), "resolve", "--json", "--initiator", hostName), candidate{"192.0.2.1", 3260, 0, rootName, "slp"})
}

func TestNoProxyProbeWithARootPath(t *testing.T) {
	t.Parallel()
	l := lab.New(t)
	server, _ := storageHost(l, "192.0.2.1")
	server.Dnsmasq()
	const probe = `dhcp.option.vendor_class_id contains "PXEClient"`
	expect(t, checkWith(t, l.Host("told", ""), "netroot="+pathTo("192.0.2.1", rootName)), 0)
	expectPackets(t, l.Net, probe, false)
	expect(t, checkWith(t, l.Host("untold", ""), "iscsiboot.timeout=2"), 4)
	expectPackets(t, l.Net, probe, true)
}

func TestTakenAddress(t *testing.T) {
	t.Parallel()
	l := lab.New(t)
	server, _ := storageHost(l, "192.0.2.1")
	owner := l.Host("owner", "192.0.2.50")
	mac, target := owner.NIC(0).MAC.String(), "netroot="+pathTo("192.0.2.1", rootName)
	server.Must("ip", "neighbour", "add", "192.0.2.50", "lladdr", mac, "dev", "eth0", "nud", "stale")
	unharmed := func(h *lab.Host) {
		t.Helper()
		expectAbsent(t, h.Must("ip", "address"), "192.0.2.50/")
		expectPackets(t, l.Net, "arp.src.proto_ipv4 == 192.0.2.50 && eth.src == "+h.NIC(0).MAC.String(), false)
	}

	h := l.Host("static", "")
	expect(t, checkWith(t, h, "ip=192.0.2.50:::24::eth0:none iscsiboot.timeout=3", target), 3, "192.0.2.50 is in use by the host with MAC address "+mac)
	unharmed(h)
	contains(t, server.Must("ip", "neighbour", "show", "192.0.2.50"), mac)

	h = l.Host("leased", "")
	dhcp := server.Dnsmasq("dhcp-range=192.0.2.50,192.0.2.51,1h", "dhcp-sequential-ip")
	expect(t, checkWith(t, h, target), 0, "MAC address "+mac+"; declining the lease from 192.0.2.1", "192.0.2.51/24")
	contains(t, dhcp.Log(), "DHCPDECLINE(eth0) 192.0.2.50")
	unharmed(h)

	// A boot waits for a static address, for the other may be this host's last incarnation.
	h = l.Host("patient", "")
	waiting := h.Start(lab.Binary(t, "iscsiboot"), "check", "--cmdline", "ip=192.0.2.50:::24::eth0:none iscsiboot.timeout=60 "+target)
	waiting.WaitLog("waiting until it is free")
	owner.NIC(0).Cut()
	expect(t, waiting.Wait(), 0)

	h = l.Host("trusting", "")
	expect(t, checkWith(t, h, "ip=192.0.2.60:::24::eth0:none iscsiboot.probe=0", target), 0)
	probes := strings.Join(l.Net.Packets("arp.isprobe", "arp.dst.proto_ipv4"), " ")
	contains(t, probes, "192.0.2.51")
	expectAbsent(t, probes, "192.0.2.60")
}
