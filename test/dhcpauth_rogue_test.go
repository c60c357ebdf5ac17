package test

import (
	"testing"

	"github.com/iscsiboot/iscsiboot/internal/lab"
)

const (
	// slowly lets the other server answer first.
	slowly = "dhcp-reply-delay=1"
	// rogueLeases also has the server refuse requests that are meant for others.
	rogueLeases = "dhcp-range=192.0.2.60,192.0.2.69\ndhcp-authoritative"
)

func TestDHCPRogue(t *testing.T) {
	t.Parallel()
	rogue, right := pathTo("192.0.2.66", dataName), pathTo("192.0.2.1", rootName)
	for name, c := range map[string]struct{ path, words, line string }{
		"not believed":  {rogue, "iscsiboot.believe=192.0.2.1", "DHCP server 192.0.2.66 is not in iscsiboot.believe"},
		"not allowed":   {rogue, "iscsiboot.allow=192.0.2.0/28", "192.0.2.66 is in no range of iscsiboot.allow"},
		"bad root path": {"iscsi:192.0.2.66::port::" + dataName, "iscsiboot.allow=192.0.2.0/28", "the root path from DHCP server 192.0.2.66 cannot be checked"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			l := lab.New(t)
			l.Host("rogue", "192.0.2.66").Dnsmasq(rogueLeases, "dhcp-rapid-commit", option17(c.path))
			h := l.Host("host", "")
			expectRefusal(t, h, c.line, c.words)
			expectAbsent(t, h.Must("ip", "-4", "address", "show", "eth0"), "inet")

			l.Host("server", "192.0.2.1").Dnsmasq(leases4, slowly, option17(right))
			r := resolveTrusting(t, h, c.words)
			expectCandidates(t, r, signedCandidate)
			expectWarnedOnce(t, r, c.line)
		})
	}
}

func TestDHCPRogueAgainstServerWithoutRootPath(t *testing.T) {
	t.Parallel()
	l := lab.New(t)
	l.Host("rogue", "192.0.2.66").Dnsmasq(rogueLeases, option17(pathTo("192.0.2.66", dataName)))
	l.Host("proxy", "192.0.2.67").Dnsmasq("dhcp-range=192.0.2.0,proxy", `pxe-service=x86PC,"Local disk"`, "dhcp-boot="+pathTo("192.0.2.67", dataName))
	server := l.Host("server", "192.0.2.1")
	server.Dnsmasq(leases4, slowly)
	server.SLPD(lab.Registration("192.0.2.1:3260", rootName, hostName))
	r := resolveTrusting(t, l.Host("host", ""), asHost, "iscsiboot.allow=192.0.2.0/28")
	if got := decode(t, r, 0).Candidates; len(got) != 1 || got[0].Target != rootName || got[0].Source != "slp" {
		t.Errorf("candidates %v in %v", got, r)
	}
	expectWarnedOnce(t, r, "192.0.2.66 is in no range")
}

// The first server's target cannot prove itself.
func TestDHCPQuarantineMovesToAnotherServer(t *testing.T) {
	t.Parallel()
	l := lab.New(t)
	rogue, server := l.Host("rogue", "192.0.2.66"), l.Host("server", "192.0.2.1")
	for h, secret := range map[*lab.Host]string{rogue: "a-guessed-secret", server: "the-targets-secret"} {
		tgt := h.Tgt(lab.Target{Name: rootName, LUNs: lab.LUNs{1: l.Disk(1 << 20)}})
		tgt.Admin("--mode", "account", "--op", "new", "--user", "host", "--password", "the-hosts-secret")
		tgt.Admin("--mode", "account", "--op", "new", "--user", "target", "--password", secret)
		tgt.Admin("--mode", "account", "--op", "bind", "--tid", "1", "--user", "host")
		tgt.Admin("--mode", "account", "--op", "bind", "--tid", "1", "--user", "target", "--outgoing")
	}
	rogue.Dnsmasq(rogueLeases, option17(pathTo("192.0.2.66", rootName)))
	check := l.Host("host", "").Start(lab.Binary(t, "iscsiboot"), "check", "--json", "--cmdline", "iscsiboot.mutual iscsiboot.quarantine=1h iscsiboot.timeout=60 "+
		"rd.iscsi.username=host rd.iscsi.password=the-hosts-secret rd.iscsi.in.username=target rd.iscsi.in.password=the-targets-secret")
	check.WaitLog("iscsiboot.quarantine")
	server.Dnsmasq(leases4, slowly, option17(pathTo("192.0.2.1", rootName)))
	expectCandidates(t, check.Wait(), signedCandidate)
}

func TestDHCPTrustOverIPv6(t *testing.T) {
	t.Parallel()
	l := lab.New(t)
	const linkLocal = "fe80::5054:ff:fe00:1"
	l.Host("server", "2001:db8::1").Dnsmasq("dhcp-range=2001:db8::50,2001:db8::5f,slaac,64", option59(pathTo("[2001:db8::1]", rootName)))
	believer := l.Host("believer", "")
	expectCandidates(t, resolveTrusting(t, believer, "iscsiboot.believe="+linkLocal), candidate{"2001:db8::1", 3260, 1, rootName, "dhcp"})

	expectRefusal(t, l.Host("doubter", ""), "DHCP server "+linkLocal+" is not in iscsiboot.believe", "iscsiboot.believe=192.0.2.1")
	expectRefusal(t, l.Host("signed", ""), "the reply from "+linkLocal+" is DHCPv6, which cannot be signed", withKey, "ip=dhcp6")
}

func TestDHCPTrustLeavesOutRoutersNameServers(t *testing.T) {
	t.Parallel()
	l := lab.New(t)
	server, _ := storageHost(l, "2001:db8::1")
	server.Dnsmasq(slaacOnly, "host-record=san.example.com,2001:db8::1")
	words := asHost + " ip=auto6 netroot=" + pathTo("san.example.com", rootName)
	expect(t, checkWith(t, l.Host("doubter", ""), words, "iscsiboot.believe=192.0.2.1 iscsiboot.timeout=4"), 5, "by SLAAC", "no name server answers")
	expectPackets(t, l.Net, "dns", false)
	expect(t, checkWith(t, l.Host("trusting", ""), words), 0)
}
