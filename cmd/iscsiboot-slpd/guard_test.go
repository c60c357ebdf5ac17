package main

import (
	"bytes"
	"fmt"
	"strings"
	"syscall"
	"testing"

	"github.com/iscsiboot/iscsiboot/internal/lab"
	"github.com/iscsiboot/iscsiboot/internal/slp"
	"github.com/iscsiboot/iscsiboot/internal/slp/slptest"
)

func encode(xid uint16, body slp.Body) []byte {
	return must(slp.Message{Header: slp.Header{XID: xid, Language: "en"}, Body: body}.Encode())
}

var (
	inDefault  = []string{slp.DefaultScope}
	allTargets = encode(1, &slp.SrvRqst{Type: slp.TypeTarget, Scopes: inDefault})
)

// urls asks for every target, and returns the URLs without their scheme.
func (c client) urls(to string) string {
	c.t.Helper()
	c.send(to, allTargets)
	reply, _ := c.receive()
	var urls []string
	for _, entry := range must(slp.Decode(reply)).Body.(*slp.SrvRply).Entries {
		urls = append(urls, strings.TrimPrefix(entry.URL, slp.TypeTarget+"://"))
	}
	return strings.Join(urls, " ")
}

func (c client) expect(to, want string) {
	c.t.Helper()
	if got := c.urls(to); got != want {
		c.t.Errorf("%s offers %q, want %q", to, got, want)
	}
}

func TestWildcardPortals(t *testing.T) {
	t.Parallel()
	l := lab.New(t)
	l.Segment("198.51.100.0/24")
	host := l.Host("server", "192.0.2.1 2001:db8::1", "198.51.100.1")
	host.SLPD(lab.Registration("0.0.0.0:3260", "t", "h")+lab.Registration("[::]:3260", "t", "h"), "--show-policy")
	near, v6 := newClient(t, l, "192.0.2.2"), newClient(t, l, "2001:db8::2")
	near.expect(group, "192.0.2.1:3260/t")
	newClient(t, l, "198.51.100.2").expect(group, "198.51.100.1:3260/t")
	v6.expect("[ff02::1:13e7]:427", "[2001:db8::1]:3260/t")

	for c, portal := range map[client]string{near: "192.0.2.1", v6: "[2001:db8::1]"} {
		request := encode(2, &slp.AttrRqst{URL: slp.TypeTarget + "://" + portal + ":3260/t", Scopes: inDefault})
		if reply := must(overTCP(c.dial(portal+":427"), request)); !bytes.Contains(reply, []byte("(boot-list=h)")) {
			t.Errorf("attributes at %s, with --show-policy: %q", portal, reply)
		}
	}
}

func TestRoutedNetworksNeedAllow(t *testing.T) {
	t.Parallel()
	l := lab.New(t)
	l.Segment("198.51.100.0/24")
	l.Router("192.0.2.254", "198.51.100.254")
	host, far := l.Host("server", "192.0.2.1"), newClient(t, l, "198.51.100.2")
	host.Gateway("192.0.2.254")
	far.host.Gateway("198.51.100.254")

	slpd := host.SLPD(lab.Registration("0.0.0.0", "closed"))
	far.send(server, allTargets)
	slpd.WaitLog("ignoring 198.51.100.2, which is not on a directly attached network")
	if reply, err := overTCP(far.dial(server), allTargets); err == nil {
		t.Errorf("answered by TCP: %q", reply)
	}
	slpd.Stop()

	host.SLPD(lab.Registration("0.0.0.0", "open"), "--allow", "198.51.100.0/24")
	far.expect(server, "192.0.2.1/open") // a reply from before would come first
	must(overTCP(far.dial(server), allTargets))
}

func TestAddressFromDHCPv6(t *testing.T) {
	t.Parallel()
	l := lab.New(t)
	host := l.Host("server", "2001:db8::1/128")
	host.Must("ip", "route", "add", "2001:db8::/64", "dev", "eth0")
	host.SLPD(lab.Registration("[::]", "t"))
	newClient(t, l, "2001:db8::2").expect("[2001:db8::1]:427", "[2001:db8::1]/t")
}

func TestRepliesFitTheLink(t *testing.T) {
	t.Parallel()
	l := lab.New(t)
	host := l.Host("server", "192.0.2.1")
	host.Must("ip", "link", "set", "eth0", "mtu", "1300")
	host.SLPD(slptest.Registrations(t))
	c := newClient(t, l, "192.0.2.2")
	c.send(server, allTargets)
	if reply, _ := c.receive(); len(reply) > 1300-28 || len(reply) < 1100 || !must(slp.Decode(reply)).Overflow {
		t.Errorf("a reply of %d bytes: %+v", len(reply), must(slp.Decode(reply)).Header)
	}
}

func TestRateLimit(t *testing.T) {
	t.Parallel()
	l := lab.New(t)
	slpd := l.Host("server", "192.0.2.1").SLPD(lab.Registration("192.0.2.1", "t"))
	greedy, other := newClient(t, l, "192.0.2.2"), newClient(t, l, "192.0.2.3")
	for range 200 {
		greedy.expect(server, "192.0.2.1/t")
	}
	// In batches that any receive buffer holds. The other host's reply shows that one is done.
	const batches, batch = 20, 100
	for range batches {
		for range batch {
			greedy.send(server, allTargets)
		}
		other.expect(server, "192.0.2.1/t")
	}
	slpd.WaitLog("dropping requests from 192.0.2.2")
	if replies := len(l.Net.Packets("srvloc && ip.dst == 192.0.2.2 && !icmp")); replies >= 200+batches*batch/2 {
		t.Errorf("%d replies went to one host", replies)
	}
	if log := slpd.Log(); strings.Count(log, "dropping") > 2 {
		t.Errorf("the log was flooded:\n%s", log)
	}
	must(overTCP(greedy.dial(server), allTargets))
}

// startWithFile starts the daemon on its default file, which reload replaces.
func startWithFile(t *testing.T, host *lab.Host, text string, flags ...string) (slpd *lab.Process, reload func(text string)) {
	host.WriteFile(defaultFile, text)
	slpd = host.Start(append([]string{lab.Binary(t, "iscsiboot-slpd")}, flags...)...)
	slpd.WaitLog("serving")
	return slpd, func(text string) {
		host.WriteFile(defaultFile, text)
		slpd.Signal(syscall.SIGHUP)
	}
}

func TestReload(t *testing.T) {
	t.Parallel()
	l := lab.New(t)
	slpd, reload := startWithFile(t, l.Host("server", "192.0.2.1 2001:db8::1"), "")
	c := newClient(t, l, "2001:db8::2")

	reload(lab.Registration("san", "new"))
	slpd.WaitLog("now serving 1 registration")
	c.expect("[ff02::1:13e7]:427", "san/new")

	reload("service:iscsi:target://san/newer\nboot-list\n")
	slpd.WaitLog(fmt.Sprintf(`%s:2: "boot-list" is not of the form NAME=VALUE; still serving`, defaultFile))
	c.expect("[ff02::1:13e7]:427", "san/new")
}
