package main

import (
	"bytes"
	"errors"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/iscsiboot/iscsiboot/internal/lab"
	"github.com/iscsiboot/iscsiboot/internal/slp"
	"github.com/iscsiboot/iscsiboot/internal/slp/slptest"
)

func TestMain(m *testing.M) { lab.Main(m) }

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// client is a UDP socket on a host of the lab.
type client struct {
	t    *testing.T
	host *lab.Host
	conn *net.UDPConn
}

func newClient(t *testing.T, l *lab.Lab, addr string) client {
	c := client{t: t, host: l.Host("client", addr)}
	// Binding to the address picks the interface for multicast.
	c.host.Do(func() { c.conn = must(net.ListenUDP("udp", &net.UDPAddr{IP: net.ParseIP(addr)})) })
	t.Cleanup(func() { c.conn.Close() })
	return c
}

func (c client) send(to string, data []byte) {
	must(c.conn.WriteToUDPAddrPort(data, netip.MustParseAddrPort(to)))
}

func (c client) receive() ([]byte, string) {
	c.t.Helper()
	buf := make([]byte, 1<<16)
	_ = c.conn.SetReadDeadline(time.Now().Add(time.Minute))
	n, from, err := c.conn.ReadFromUDPAddrPort(buf)
	if err != nil {
		c.t.Fatal(err)
	}
	return buf[:n], from.String()
}

func (c client) dial(to string) (conn net.Conn) {
	c.host.Do(func() { conn = must(net.Dial("tcp", to)) })
	c.t.Cleanup(func() { conn.Close() })
	_ = conn.SetDeadline(time.Now().Add(time.Minute))
	return conn
}

func overTCP(conn net.Conn, request []byte) ([]byte, error) {
	if _, err := conn.Write(request); err != nil {
		return nil, err
	}
	return slp.ReadFrame(conn, 1<<20)
}

const (
	server = "192.0.2.1:427"
	group  = "239.255.255.253:427"
)

// whoIsThere always has an answer. When that is the next to arrive, the request
// before it had none.
var whoIsThere = must(slp.Message{
	Header: slp.Header{XID: 999, Language: "en"}, Body: &slp.SrvRqst{Type: slp.TypeServiceAgent},
}.Encode())

func TestAnswersAsOpenSLPDid(t *testing.T) {
	t.Parallel()
	l := lab.New(t)
	slpd := l.Host("server", "192.0.2.1").SLPD(slptest.Registrations(t))
	c := newClient(t, l, "192.0.2.2")
	stream := c.dial(server)

	for _, x := range slptest.Load(t, slptest.ServiceAgent) {
		var got []byte
		if x.Via == "tcp" {
			got = must(overTCP(stream, x.Request))
		} else {
			to := map[string]string{"udp": server, "multicast": group}[x.Via]
			c.send(to, x.Request)
			if len(x.Reply) == 0 {
				c.send(to, whoIsThere)
			}
			if got, _ = c.receive(); must(slp.Decode(got)).XID == 999 {
				got = nil
			}
		}
		want := x.Reply
		switch x.Name {
		case "overflow-udp": // OpenSLP ignores the MTU: 18 of its entries fit
			m := must(slp.Decode(want))
			m.Body = &slp.SrvRply{Entries: m.Body.(*slp.SrvRply).Entries[:18]}
			want = must(m.Encode())
		case "attributes": // OpenSLP also hands out the policy attributes, which come last
			m := must(slp.Decode(want))
			public, _, _ := strings.Cut(m.Body.(*slp.AttrRply).Attributes, ",(auth-name=")
			m.Body = &slp.AttrRply{Attributes: public}
			want = must(m.Encode())
		}
		if !bytes.Equal(got, want) {
			t.Errorf("%s:\n got %q\nwant %q", x.Name, got, want)
		}
	}

	// A registration from the network, built by hand, is refused and has no effect.
	const url = "service:iscsi:target://192.0.2.2/iqn.2026-01.com.example:none"
	body := "\x00\xff\xff" + field(url) + "\x00" + field(slp.TypeTarget) + field("DEFAULT") + field("(iscsi-name=iqn.2026-01.com.example:none)") + "\x00"
	c.send(server, append([]byte{2, 3, 0, 0, byte(16 + len(body)), 0x40, 0, 0, 0, 0, 0, 99, 0, 2, 'e', 'n'}, body...))
	ack, _ := c.receive()
	if got := must(slp.Decode(ack)).Body.(*slp.SrvAck); got.Error != slp.MsgNotSupported {
		t.Errorf("SrvReg got %v", got.Error)
	}
	for _, x := range slptest.Load(t, slptest.ServiceAgent) {
		if x.Name == "no-match" && !bytes.Equal(must(overTCP(stream, x.Request)), x.Reply) {
			t.Error("the registration took effect")
		}
	}

	// tshark remarks on every error code, so the two refusals are expected.
	remarks := l.Net.Packets("srvloc && (_ws.malformed || _ws.expert.severity >= warning) || udp.length > 1408", "srvloc.errv2", "_ws.expert.message")
	if len(remarks) != 2 || !strings.HasPrefix(remarks[0], "4\tError: ") || !strings.HasPrefix(remarks[1], "14\tError: ") {
		t.Errorf("tshark remarks %q", remarks)
	}
	functions := l.Net.Packets("srvloc && ip.dst == 192.0.2.2", "srvloc.function")
	if slices.Sort(functions); !slices.Equal(slices.Compact(functions), []string{"11", "2", "5", "7"}) {
		t.Errorf("tshark saw replies of types %q", functions)
	}
	// The TCP connection is still open.
	if r := slpd.Stop(); r.Code != 0 || strings.Count(r.Stderr, "\n") != 1 || !strings.Contains(r.Stderr, "serving 44 registrations") {
		t.Errorf("after SIGTERM: %v", r)
	}
}

func field(s string) string { return string([]byte{0, byte(len(s))}) + s }

func TestRepliesFromTheAddressAsked(t *testing.T) {
	t.Parallel()
	l := lab.New(t)
	l.Host("server", "192.0.2.1 192.0.2.11").SLPD(slptest.Registrations(t))
	c := newClient(t, l, "192.0.2.2")
	for to, want := range map[string]string{server: server, "192.0.2.11:427": "192.0.2.11:427", group: server, "192.0.2.255:427": server} {
		c.send(to, whoIsThere)
		if _, from := c.receive(); from != want {
			t.Errorf("asked %s, answered by %s", to, from)
		}
	}
}

func TestIPv6(t *testing.T) {
	t.Parallel()
	l := lab.New(t)
	l.Host("server", "2001:db8::1").SLPD(lab.Registration("[2001:db8::1]", "iqn.a:t"))
	c := newClient(t, l, "2001:db8::2")
	// The hashes are those of the C function in RFC 3111 section 4.1.
	for to, request := range map[string]slp.Body{
		"[2001:db8::1]:427":  &slp.SrvRqst{Type: slp.TypeTarget, Scopes: []string{"default"}},
		"[ff02::1:13e7]:427": &slp.SrvRqst{Type: slp.TypeTarget, Scopes: []string{"default"}},
		"[ff05::1:13e7]:427": &slp.SrvRqst{Type: slp.TypeTarget, Scopes: []string{"default"}},
		"[ff02::116]:427":    &slp.AttrRqst{URL: slp.TypeTarget, Scopes: []string{"default"}},
	} {
		c.send(to, must(slp.Message{Header: slp.Header{Language: "en"}, Body: request}.Encode()))
		if reply, from := c.receive(); from != "[2001:db8::1]:427" || !bytes.Contains(reply, []byte("iqn.a:t")) {
			t.Errorf("asked %s, %s answered %q", to, from, reply)
		}
	}
	c.send("[ff02::1:11d8]:427", whoIsThere)
	byUDP, _ := c.receive()
	if byTCP := must(overTCP(c.dial("[2001:db8::1]:427"), whoIsThere)); !bytes.Equal(byUDP, byTCP) || !bytes.Contains(byTCP, []byte("service-agent://[2001:db8::1]")) {
		t.Errorf("by UDP %q, by TCP %q", byUDP, byTCP)
	}
}

func TestNoReplyWithoutAnAddressToSendFrom(t *testing.T) {
	t.Parallel()
	l := lab.New(t)
	h := l.Host("server", "192.0.2.1")
	// Its one IPv6 address stays tentative for an hour.
	h.Must("sh", "-ec", `cd /proc/sys/net/ipv6/conf/eth0; echo 1 >accept_dad; echo 3600 >dad_transmits
		ip -6 address flush eth0; ip address add 2001:db8::1/64 dev eth0`)
	slpd := h.SLPD(lab.Registration("192.0.2.1", "iqn.a:t"), "--verbose")

	newClient(t, l, "2001:db8::2").send("[ff05::1:11d8]:427", whoIsThere)

	slpd.WaitLog("2001:db8::2 to ff05::1:11d8")
	const want = "eth0 has no IPv6 address to answer from"
	if log := slpd.Log(); !strings.Contains(log, want) {
		t.Errorf("want %q in:\n%s", want, log)
	}
}

func TestInterfaces(t *testing.T) {
	t.Parallel()
	l := lab.New(t)
	l.Segment("198.51.100.0/24")
	host := l.Host("server", "192.0.2.1", "198.51.100.1", "")
	slpd := host.SLPD(slptest.Registrations(t), "--interface", "eth0,eth2", "--verbose")

	near, far := newClient(t, l, "192.0.2.2"), newClient(t, l, "198.51.100.2")
	far.send("198.51.100.1:427", whoIsThere)
	if reply, err := overTCP(far.dial("198.51.100.1:427"), whoIsThere); err == nil {
		t.Errorf("eth1 answered by TCP: %q", reply)
	}
	near.send(group, whoIsThere)
	slpd.WaitLog("192.0.2.2 to 239.255.255.253: service:service-agent")
	if strings.Contains(slpd.Log(), "198.51.100.2 to 198.51.100.1:") {
		t.Errorf("eth1 was served by UDP:\n%s", slpd.Log())
	}

	host.Must("ip", "address", "add", "192.0.2.12/24", "dev", "eth2")
	slpd.WaitLog("joined 239.255.255.253 on eth2")
}

func TestTCPLimits(t *testing.T) {
	t.Parallel()
	l := lab.New(t)
	l.Host("server", "192.0.2.1").SLPD(slptest.Registrations(t))
	greedy, other := newClient(t, l, "192.0.2.2"), newClient(t, l, "192.0.2.3")
	served := 0
	for range 20 {
		if _, err := overTCP(greedy.dial(server), whoIsThere); err == nil {
			served++
		}
	}
	if served != 16 {
		t.Errorf("one host held %d connections", served)
	}
	must(overTCP(other.dial(server), whoIsThere))
	big := must(slp.Message{Body: &slp.SrvRqst{Type: strings.Repeat("x", 9000)}}.Encode())
	if _, err := overTCP(other.dial(server), big); err == nil || errors.Is(err, os.ErrDeadlineExceeded) {
		t.Errorf("an oversized request got %v, want the connection closed", err)
	}
}

func TestPortsAndPrivilege(t *testing.T) {
	t.Parallel()
	lab.Need(t, "setpriv", "util-linux")
	l := lab.New(t)
	host := l.Host("server", "192.0.2.1")
	file := l.File("slp.reg", slptest.Registrations(t))
	unprivileged := []string{"setpriv", "--bounding-set=-all", lab.Binary(t, "iscsiboot-slpd"), file}
	if r := host.Run(unprivileged...); r.Code != 1 || !strings.Contains(r.Stderr, "CAP_NET_BIND_SERVICE") {
		t.Errorf("port 427 without privilege: %v", r)
	}
	high := slices.Concat(unprivileged, []string{"--port", "4270"})
	host.Start(high...).WaitLog("serving")
	must(overTCP(newClient(t, l, "192.0.2.2").dial("192.0.2.1:4270"), whoIsThere))
	if r := host.Run(high...); r.Code != 1 || !strings.Contains(r.Stderr, "another SLP agent") {
		t.Errorf("a second server: %v", r)
	}
}

func TestCommandLine(t *testing.T) {
	dir := t.TempDir()
	for name, text := range map[string]string{"good": "service:iscsi:target://h/iqn.a:t\n", "bad": "\nalias=x\n"} {
		if err := os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	t.Chdir(dir)
	for args, want := range map[string]struct {
		code int
		text string
	}{
		"--help":                     {0, "Usage:"},
		"good --check --scope a,b":   {0, "iqn.a:t,en,65535\nscopes=a,b\niscsi-name=iqn.a:t\n\n# 1 registration in scope a,b\n"},
		"--check bad":                {2, "bad:2: "},
		"--check absent":             {2, "absent: no such file"},
		"good bad":                   {2, "only one file"},
		"--from scst":                {2, "lio (which targetcli sets up) or tgt"},
		"--boot acl good":            {2, "--boot needs --from"},
		"--from tgt --boot t=iqn.*":  {2, "write any for every host"},
		"--from tgt --check":         {1, "tgtd must be running"},
		"--allow 192.0.2/24":         {2, "write a network"},
		"--da none,192.0.2.1":        {2, "not both"},
		"--port 70000 good":          {2, "1 to 65535"},
		"--interface nonesuch0 good": {1, `no interface "nonesuch0"`},
	} {
		var out bytes.Buffer
		if code := run(t.Context(), strings.Fields(args), &out, &out); code != want.code || !strings.Contains(out.String(), want.text) {
			t.Errorf("%s: exit code %d, output %q; want %+v", args, code, &out, want)
		}
	}
}
