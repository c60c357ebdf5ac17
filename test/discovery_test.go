package test

import (
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/iscsiboot/iscsiboot/internal/ibft/ibfttest"
	"github.com/iscsiboot/iscsiboot/internal/lab"
)

func TestBootByISNSAndFollowIt(t *testing.T) {
	t.Parallel()
	l := lab.New(t)
	server, next := l.Host("server", "192.0.2.1"), l.Host("next", "192.0.2.3")
	server.Dnsmasq("dhcp-option=83,192.0.2.1")
	root := lab.Target{Name: rootName, LUNs: lab.LUNs{1: l.RootDisk(lab.Root{Marker: "mine"})}}
	old := server.Tgt(root, lab.Target{Name: dataName, LUNs: lab.LUNs{1: l.Disk(1 << 20)}})
	// isnsd refuses what tgt registers if that has a second IPv4 portal, as the lab's has.
	for portal := range strings.FieldsSeq(old.Admin("--mode", "portal", "--op", "show")) {
		if strings.HasPrefix(portal, "127.") {
			old.Admin("--mode", "portal", "--op", "delete", "--param", "portal="+strings.TrimSuffix(portal, ",1"))
		}
	}
	d := server.ISNS()
	d.Domain("data", false, hostName, dataName)
	script, err := os.ReadFile(filepath.Join(lab.Source(t), "docs/examples/isns.sh"))
	if err != nil {
		t.Fatal(err)
	}
	d.Script(`tgtadm() { command tgtadm --control-port 1 "$@"; }` + "\n" + string(script))

	g := l.Boot(lab.Boot{Cmdline: asHost})
	contains(t, g.WaitRoot(), "marker=mine")
	contains(t, g.Console(), "iSNS answer from 192.0.2.1: "+rootName+" at 192.0.2.1:3260 (")

	old.Kill()
	next.Tgt(root)
	d.Script("isnsadm --local --deregister iscsi-name=" + rootName)
	d.Register("next", "target="+rootName+" portal=192.0.2.3:3260")
	g.WaitConsole("is up at 192.0.2.3")
	contains(t, g.Must("echo 3 >/proc/sys/vm/drop_caches; cat /marker"), "mine")
}

func TestBootBySLPOverIPv6(t *testing.T) {
	t.Parallel()
	l := lab.New(t)
	server := l.Host("server", "2001:db8::1")
	server.Dnsmasq("dhcp-range=2001:db8::,ra-only")
	server.Tgt(lab.Target{Name: rootName, LUNs: lab.LUNs{1: l.RootDisk(lab.Root{Marker: "six"})}})
	server.SLPD(lab.Registration("[2001:db8::1]:3260", rootName, hostName))

	g := l.Boot(lab.Boot{Cmdline: asHost + " ip=auto6"})

	contains(t, g.WaitRoot(), "marker=six")
	if asked := l.Net.Packets("srvloc.function == 6"); asked != nil {
		t.Errorf("a boot needs no attributes, yet: %q", asked)
	}
}

func TestWaysToFindISNS(t *testing.T) {
	t.Parallel()
	l := lab.New(t)
	server, h := l.Host("server", "192.0.2.1"), l.Host("host", "")
	for _, addr := range []string{"192.0.2.11", "192.0.2.12", "192.0.2.13", "192.0.2.14"} {
		d := l.Host("isns"+addr, addr).ISNS()
		d.Register("storage", "target="+rootName+" portal="+addr+":3260")
		d.Domain("boot", true, hostName, rootName)
	}
	asks := func(server, cmdline string) {
		t.Helper()
		expectCandidates(t, agent(t, h, "resolve", "--json", "--cmdline", asHost+" "+cmdline), candidate{server, 3260, 0, rootName, "isns"})
	}
	dhcp := server.Dnsmasq()
	server.SLPD(lab.ISNSAdvert("192.0.2.11:3205", 0))
	asks("192.0.2.11", "")

	// RFC 4174's flags, a server that refuses, and its backup.
	dhcp.Stop()
	server.Dnsmasq("dhcp-option=83,00:00:00:00:00:00:00:00:00:00:c0:00:02:01:c0:00:02:0c")
	asks("192.0.2.12", "netroot=iscsi:::::"+rootName)

	table := ibfttest.Port(hostName, h.NIC(0).MAC, "192.0.2.20/24", "192.0.2.1", rootName)
	table.Initiator.SNSServer, table.Target0.Valid, table.Target0.Boot = net.ParseIP("192.0.2.13"), false, false
	setIBFT(l, h, table.Marshal())
	asks("192.0.2.13", "ip=dhcp")
	asks("192.0.2.14", "ip=dhcp iscsiboot.isns=192.0.2.1:9,192.0.2.14")
}

func TestResolveSaysWhoOffered(t *testing.T) {
	t.Parallel()
	l := lab.New(t)
	server, h := l.Host("server", "192.0.2.1"), l.Host("host", "")
	server.Dnsmasq()
	server.Tgt(lab.Target{Name: rootName, LUNs: lab.LUNs{1: l.Disk(1 << 20)}})
	server.SLPD(strings.Replace(lab.Registration("192.0.2.1:3260", rootName, hostName), "portal-group=1", "portal-group=5\nalias=Root disk", 1))
	d := l.Host("isns", "192.0.2.3").ISNS()
	d.Register("storage", "target="+rootName+" portal=192.0.2.1:3260")
	d.Domain("boot", true, hostName, rootName)
	const cmdline = asHost + " iscsiboot.isns=192.0.2.3 iscsiboot.slp.agent=192.0.2.1"

	expect(t, agent(t, h, "resolve", "--cmdline", cmdline), 0, "OFFERED BY", "192.0.2.1:3260  -    slp     192.0.2.1, 192.0.2.3 (isns)  5      Root disk\n")
	for _, command := range []string{"resolve", "check"} {
		expect(t, agent(t, h, command, "--json", "--cmdline", cmdline), 0,
			`"offered_by":[{"source":"slp","agent":"192.0.2.1"},{"source":"isns","agent":"192.0.2.3"}],"portal_group":5,"alias":"Root disk"}]`)
	}
}

func TestSLPAccessQueryAndMandatoryScopes(t *testing.T) {
	t.Parallel()
	l := lab.New(t)
	server, h := l.Host("server", "192.0.2.1"), l.Host("host", "")
	const lease = "dhcp-range=192.0.2.100,192.0.2.100"
	server.SLPD("service:iscsi:target://192.0.2.1/"+rootName+",en,65535\nauth-name="+hostName+"\nauth-addr=192.0.2.100\nauth-cred=chap/node1\n", "--scope", "a+b")
	const access = asHost + " iscsiboot.slp.scope=other iscsiboot.slp.query=access rd.iscsi.username=node1 rd.iscsi.password=placeholder12"
	found := candidate{"192.0.2.1", 3260, 0, rootName, "slp"}

	// Mandatory, with the scope escaped; then mandatory and empty.
	dhcp := server.Dnsmasq(lease, "dhcp-option=78,01:c0:00:02:01", "dhcp-option=79,01:61:5c:32:62:62")
	expectCandidates(t, agent(t, h, "resolve", "--json", "--cmdline", access), found)
	expect(t, agent(t, h, "resolve", "--timeout", "1", "--cmdline", access+" iscsiboot.slp.query=boot-list"), 4)
	dhcp.Stop()
	server.Dnsmasq(lease, "dhcp-option=79,1b")
	expectCandidates(t, agent(t, h, "resolve", "--json", "--cmdline", access), found)
}
