package test

import (
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/iscsiboot/iscsiboot/internal/lab"
)

func expectCandidates(t *testing.T, r lab.Result, want ...candidate) {
	t.Helper()
	if diff := cmp.Diff(want, decode(t, r, 0).Candidates); diff != "" {
		t.Errorf("candidates (-want +got):\n%s\n%v", diff, r)
	}
}

func TestInitiatorNameSources(t *testing.T) {
	t.Parallel()
	l := lab.New(t)
	server, h := l.Host("server", "192.0.2.1"), l.Host("host", "")
	path := "dhcp-option=17,iscsi:192.0.2.1::::" + rootName
	dhcp := server.Dnsmasq(path)
	is := func(want string, args ...string) {
		t.Helper()
		if got := decode(t, agent(t, h, append(args, "resolve", "--json")...), 0).Initiator; got != want {
			t.Errorf("initiator %s, want %s", got, want)
		}
	}
	mac := h.NIC(0).MAC.String()
	is("eui." + mac[0:2] + mac[3:5] + mac[6:8] + "fffe" + mac[9:11] + mac[12:14] + mac[15:17])
	h.WriteFile("/etc/iscsi/initiatorname.iscsi", "InitiatorName=stored\n")
	is("stored")
	dhcp.Stop()
	server.Dnsmasq(path, `dhcp-option=203,"option"`)
	is("option")
	h.WriteFile("/etc/iscsiboot.conf", "rd.iscsi.initiator=file\n")
	is("file")
	is("cmdline", "--cmdline", "rd.iscsi.initiator=cmdline")
	is("flag", "--cmdline", "rd.iscsi.initiator=cmdline", "--initiator", "flag")
}

func TestSLPAgentsAndScopesFromDHCP(t *testing.T) {
	t.Parallel()
	l := lab.New(t)
	l.Segment("198.51.100.0/24")
	router, far, h := l.Router("192.0.2.1", "198.51.100.1"), l.Host("far", "198.51.100.2"), l.Host("host", "")
	far.Gateway("198.51.100.1")
	far.SLPD(lab.Registration("198.51.100.2:3260", rootName, hostName), "--scope", "san", "--allow", "192.0.2.0/24")
	found := candidate{"198.51.100.2", 3260, 0, rootName, "slp"}

	dhcp := router.Dnsmasq("dhcp-option=78,01:c6:33:64:02", "dhcp-option=79,00:73:61:6e")
	expectCandidates(t, agent(t, h, "resolve", "--json", "--initiator", hostName), found)
	if multicast := l.Net.Packets("srvloc && ip.dst == 239.255.255.253"); len(multicast) > 0 {
		t.Errorf("option 78 forbids multicast, yet: %v", multicast)
	}
	expect(t, agent(t, h, "resolve", "--timeout", "2", "--cmdline", asHost+" iscsiboot.slp.scope=other"), 4, "scope")

	dhcp.Stop()
	router.Dnsmasq("dhcp-option=17,iscsi:::3261:1:" + rootName)
	found.LinuxLUN = 1
	otherPort := found
	otherPort.Port = 3261
	expectCandidates(t, agent(t, h, "resolve", "--json", "--cmdline", "iscsiboot.slp.agent=198.51.100.2 iscsiboot.slp.scope=san"), found, otherPort)
}

func TestRootPathsFromDHCP(t *testing.T) {
	t.Parallel()
	l := lab.New(t)
	server, h := l.Host("server", "192.0.2.1"), l.Host("host", "")
	server.SLPD(lab.Registration("192.0.2.1:3260", rootName, "any"))

	dhcp := server.Dnsmasq("dhcp-option=17,192.0.2.1:/srv/nfs")
	expectCandidates(t, agent(t, h, "resolve", "--json"), candidate{"192.0.2.1", 3260, 0, rootName, "slp"})
	dhcp.Stop()

	server.Dnsmasq("dhcp-option=17,iscsi:192.0.2.1:" + rootName)
	expect(t, agent(t, h, "resolve"), 2, "from DHCP server 192.0.2.1 (option 17 or the boot file name)", "write iscsi:192.0.2.1::::"+rootName)
	expectCandidates(t, agent(t, h, "resolve", "--json", "--cmdline", "netroot=iscsi:192.0.2.7:::a:"+dataName),
		candidate{"192.0.2.7", 3260, 10, dataName, "cmdline"})
}
