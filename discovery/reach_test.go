package discovery

import (
	"fmt"
	"net/netip"
	"slices"
	"testing"

	"github.com/iscsiboot/iscsiboot/internal/lab"
	"github.com/iscsiboot/iscsiboot/internal/slp"
	"github.com/iscsiboot/iscsiboot/internal/slp/ua"
)

func TestIPv6BesideIPv4(t *testing.T) {
	l := lab.New(t)
	local := l.Local("192.0.2.2 2001:db8::2")
	many, wantMany := pool(iqn + "many")
	l.Host("four", "192.0.2.1").SLPD(register("192.0.2.1", "a", host))
	l.Host("six", "2001:db8::1").SLPD(register("[2001:db8::1]", "b", host) + many)
	// By unicast first: on a link this new, neighbour discovery may take longer than a gathering.
	finds(t, via("2001:db8::1"), Query{Initiator: iqn + "many"}, patient, wantMany)
	finds(t, onEth0, bootList, patient, "a@192.0.2.1 b@[2001:db8::1]")

	ours := "eth.src == " + local.NIC(0).MAC.String()
	if bad := l.Net.Packets(ours + " && (srvloc && (_ws.malformed || _ws.expert.severity >= warning) || udp.port == 427 && !srvloc)"); bad != nil {
		t.Errorf("tshark complains of %q", bad)
	}
	sent := l.Net.Packets(ours+" && srvloc && ipv6", "ipv6.dst", "srvloc.srvreq.srvtypelist", "srvloc.srvreq.prlist")
	for _, want := range []string{
		"ff02::123\tservice:directory-agent\t", "ff05::123\tservice:directory-agent\t",
		slp.Group6(2, slp.TypeTarget).String() + "\tservice:iscsi:target\t",
	} {
		if !slices.Contains(sent, want) {
			t.Errorf("tshark saw no %q among %q", want, sent)
		}
	}
	if l.Net.Packets(ours+` && ipv6.dst == ff05::/16 && srvloc.srvreq.prlist contains "2001:db8::1"`) == nil {
		t.Errorf("no previous responder in %q", sent)
	}
	if bad := l.Net.Packets(ours + ` && (ipv6.dst == ff05::/16 && ipv6.src == fe80::/10 || srvloc.srvreq.prlist contains "%")`); bad != nil {
		t.Errorf("out of scope: %q", bad)
	}
	if got := slp.Group6(2, slp.TypeServiceAgent).String(); got != "ff02::1:11d8" {
		t.Errorf("the example of RFC 3111 section 4.2.1 hashes to %s", got)
	}
}

func TestLinkLocal(t *testing.T) {
	l := newLab(t)
	other := l.Segment("198.51.100.0/24")
	l.Local("198.51.100.2")
	server := l.Host("server")
	server.Plug(other, "")
	server.Must("sh", "-ec", "ip link set eth0 addrgenmode none; ip link set eth0 up; ip address add fe80::1/64 dev eth0 nodad")
	server.SLPD(register("[fe80::1]", "a", host))
	d := server.ISNS()
	d.Register("b", "target="+iqn+"b portal=[fe80::1]:3260")
	d.Domain("b", false, host, iqn+"b")

	cfg := Config{Interfaces: []string{"eth0", "eth1"}}
	timing := patient
	timing.Widen = ua.DefaultTiming().Widen // IPv4 is tried alone for that long
	if got := finds(t, cfg, bootList, timing, "a@[fe80::1%eth1]"); got[0].Agent.String() != "fe80::1%eth1" {
		t.Errorf("got %+v", got)
	}
	for _, addr := range []string{"[fe80::1]", "[fe80::1%eth1]"} {
		cfg.SLP, cfg.ISNS = SLP{Agents: []string{addr}, NoMulticast: true}, []string{addr}
		finds(t, cfg, Query{Initiator: host, Target: iqn + "a"}, timing, "a@[fe80::1%eth1]")
		finds(t, cfg, Query{Initiator: host, Target: iqn + "b"}, timing, "b@[fe80::1%eth1]")
	}
}

func TestScopes(t *testing.T) {
	l := newLab(t)
	l.Host("one", "192.0.2.1").SLPD(register("192.0.2.1", "a", host), "--scope", "red")
	l.Host("two", "192.0.2.3").SLPD(register("192.0.2.3", "b", host), "--scope", "green,blue")
	l.Host("three", "192.0.2.4").SLPD(register("192.0.2.4", "c", host))
	cfg := onEth0
	cfg.SLP.Scopes = []string{"blue", "red"}
	finds(t, cfg, bootList, patient, "a@192.0.2.1 b@192.0.2.3")
	cfg.SLP.AnyScope, cfg.Describe = true, true
	if got := finds(t, cfg, bootList, patient, "a@192.0.2.1 b@192.0.2.3 c@192.0.2.4"); got[1].PortalGroup == nil {
		t.Errorf("attributes were not asked for in the agent's scope: %+v", got)
	}
	cfg.SLP.Agents = []string{"192.0.2.3"}
	finds(t, cfg, bootList, patient, "b@192.0.2.3")

	asked := startPeer(t, l, "192.0.2.6", func(r request) []byte {
		if r.Type == slp.TypeDirectoryAgent {
			advert := &slp.DAAdvert{Booted: 1, URL: "service:directory-agent://192.0.2.6", Scopes: []string{"far"}}
			data, _ := slp.Message{Header: slp.Header{XID: r.XID, Language: r.Language}, Body: advert}.Encode()
			return data
		}
		return r.answer(false, "service:iscsi:target://192.0.2.6/"+iqn+"d")
	})
	cfg.SLP.Agents, cfg.Describe = []string{"192.0.2.6"}, false
	finds(t, cfg, bootList, patient, "d@192.0.2.6")
	if asked.was(func(r request) bool { return r.Type == slp.TypeTarget && !slices.Equal(r.Scopes, []string{"far"}) }) {
		t.Error("the Directory Agent was asked in a scope that it does not serve")
	}
}

func TestAccessAndAttributes(t *testing.T) {
	l := newLab(t)
	with := func(name, attributes string) string {
		return "service:iscsi:target://192.0.2.1/" + iqn + name + ",en,65535\n" + attributes + "\n\n"
	}
	const me = "auth-name=" + host + "\n"
	l.Host("server", "192.0.2.1").SLPD(with("z", "boot-list="+host) + with("a-open", "auth-name=any\nauth-addr=any\nauth-cred=any") +
		with("b-name", me) + with("c-addr", me+"auth-addr=192.0.2.2") + with("wrong-addr", me+"auth-addr=192.0.2.9") +
		with("wrong-name", "auth-name="+iqn+"other") + with("d-chap/one", me+"auth-cred=chap/other") +
		with(`d-chap/tw\6f`, me+"auth-cred=chap/user\nportal-group=3\nalias=Disk \\28new\\29\\2c größer") +
		with(`e-\c3\a9/one`, me) + with(`e-\c3\a9/two`, me))

	cfg := via("192.0.2.1")
	finds(t, cfg, bootList, patient, "z@192.0.2.1")
	q := Query{Initiator: host, Access: &Access{}}
	finds(t, cfg, q, patient, "z@192.0.2.1 b-name@192.0.2.1 e-é@192.0.2.1 a-open@192.0.2.1")
	if asked := l.Net.Packets("srvloc.function == 6"); asked != nil {
		t.Errorf("attributes were not wanted, yet: %q", asked)
	}
	q.Access = &Access{Addrs: []netip.Addr{netip.MustParseAddr("2001:db8::2"), netip.MustParseAddr("192.0.2.2")}, CHAPUser: "user"}
	cfg.Describe = true
	got := finds(t, cfg, q, patient, "z@192.0.2.1 b-name@192.0.2.1 c-addr@192.0.2.1 d-chap@192.0.2.1 e-é@192.0.2.1 a-open@192.0.2.1")
	if c := got[3]; c.PortalGroup == nil || fmt.Sprint(*c.PortalGroup, c.Alias) != "3Disk (new), größer" {
		t.Errorf("got %+v", c)
	}
}

func TestSignedURLs(t *testing.T) {
	const block = "\x00\x02\x00\x0dtime\x00\x01sXY"
	startPeer(t, newLab(t), "192.0.2.1", func(r request) []byte {
		const a, b = "service:iscsi:target://192.0.2.1/" + iqn + "a", "service:iscsi:target://192.0.2.1/" + iqn + "b"
		count := len(r.answer(false, a)) - 1
		reply := slices.Replace(r.answer(false, a, b), count, count+1, []byte("\x02"+block+block)...)
		reply[4] = byte(len(reply))
		return reply
	})
	finds(t, via("192.0.2.1"), bootList, patient, "a@192.0.2.1 b@192.0.2.1")
}
