package discovery

import (
	"context"
	"errors"
	"net/netip"
	"strings"
	"testing"

	"github.com/iscsiboot/iscsiboot/internal/lab"
	"github.com/iscsiboot/iscsiboot/internal/slp"
	"github.com/iscsiboot/iscsiboot/internal/slp/slptest"
)

// startSlowAgent answers only once it has been asked more often than a
// gathering would ask.
func startSlowAgent(t *testing.T, l *lab.Lab, addr string) {
	asked := 0
	startPeer(t, l, addr, func(r request) []byte {
		if r.Type != slp.TypeTarget {
			return nil
		}
		if asked++; asked <= 12 {
			return nil
		}
		if r.wildcard() {
			return r.answer(false)
		}
		return r.answer(false, "service:iscsi:target://"+addr+"/"+iqn+"real")
	})
}

func TestBelieve(t *testing.T) {
	l := newLab(t)
	startSlowAgent(t, l, "192.0.2.1")
	l.Host("agent", "192.0.2.3").SLPD(lab.ISNSAdvert("192.0.2.66", 0))
	rogue := l.Host("rogue", "192.0.2.66")
	rogue.SLPD(register("192.0.2.66", "rogue", host))
	rogue.ISNS()
	startPeer(t, l, "192.0.2.67", replay(t, slptest.DirectoryAgent))
	l.Local().WriteFile("/etc/hosts", "192.0.2.66 rogue.example.com\n")

	cfg := onEth0
	cfg.Describe = true
	cfg.Believe = func(agent netip.Addr) bool { return agent.Less(netip.MustParseAddr("192.0.2.64")) }
	finds(t, cfg, bootList, patient, "real@192.0.2.1")
	cfg.SLP = SLP{Agents: []string{"192.0.2.67", "rogue.example.com"}, NoMulticast: true}
	cfg.ISNS = []string{"192.0.2.66", "rogue.example.com"}
	fails(t, cfg, bootList, "192.0.2.66:3205: not trusted", "rogue.example.com:3205: not trusted", "192.0.2.66 is not trusted", "192.0.2.67 is not trusted")

	if sent := l.Net.Packets("(udp || tcp) && !icmp && ip.src == 192.0.2.2 && ip.dst in {192.0.2.66, 192.0.2.67}"); sent != nil {
		t.Errorf("sent to those who are not believed: %q", sent)
	}
	if l.Net.Packets("srvloc.function == 2 && ip.src == 192.0.2.66") == nil || l.Net.Packets("srvloc.function == 8 && ip.src == 192.0.2.67 && ip.dst == 192.0.2.2") == nil {
		t.Error("the rogues did not answer, so nothing was tested")
	}
}

func TestISNSIsNotAskedUnprotected(t *testing.T) {
	l := newLab(t)
	bootServer(l, "192.0.2.1", "a")
	bootServer(l, "192.0.2.3", "b")
	cfg := Config{ISNS: []string{"192.0.2.1", "192.0.2.3"}, ProtectISNS: func(_ context.Context, server netip.AddrPort) error {
		if server.String() != "192.0.2.3:3205" {
			return errors.New("no association")
		}
		return nil
	}}
	finds(t, cfg, bootList, patient, "b@192.0.2.50")
	if sent := l.Net.Packets("ip.dst == 192.0.2.1"); sent != nil {
		t.Errorf("sent in clear: %q", sent)
	}
}

func TestAccept(t *testing.T) {
	l := newLab(t)
	startSlowAgent(t, l, "192.0.2.1")
	l.Host("rogue", "192.0.2.66").SLPD(register("192.0.2.66", "rogue", host))
	bootServer(l, "192.0.2.67", "rogue2")
	bootServer(l, "192.0.2.3", "backup")

	cfg := withISNS("192.0.2.67")
	cfg.Accept = func(c Candidate) bool { return !strings.Contains(string(c.Target), "rogue") }
	finds(t, cfg, bootList, patient, "real@192.0.2.1")
	cfg.SLP.Agents = []string{"192.0.2.66"}
	fails(t, cfg, bootList, `rogue" (not allowed)`, "rogue2 at 192.0.2.50:3260 (not allowed)")
	cfg.ISNS = append(cfg.ISNS, "192.0.2.3")
	finds(t, cfg, bootList, patient, "backup@192.0.2.50")
}

func TestNoMulticast(t *testing.T) {
	l := lab.New(t)
	l.Local("192.0.2.2 2001:db8::2").Gateway("192.0.2.1")
	l.Host("agent", "192.0.2.1 2001:db8::1").SLPD(register("192.0.2.1", "a", host))
	cfg := Config{Interfaces: []string{"eth0"}, Describe: true, SLP: SLP{NoMulticast: true}}
	fails(t, cfg, bootList, "multicast is switched off")
	cfg.SLP.Agents, cfg.SLP.AnyScope = []string{"192.0.2.99", "239.255.255.253", "[ff02::123%eth0]"}, true
	fails(t, cfg, bootList, "239.255.255.253 is a group")
	cfg.SLP.Agents = []string{"2001:db8::1"}
	finds(t, cfg, bootList, patient, "a@192.0.2.1")
	if sent := l.Net.Packets("udp && eth.dst.ig == 1 && eth.src == " + l.Local().NIC(0).MAC.String()); sent != nil {
		t.Errorf("multicast was used: %q", sent)
	}
}
