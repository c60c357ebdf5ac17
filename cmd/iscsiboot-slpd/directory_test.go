package main

import (
	"bytes"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/iscsiboot/iscsiboot/internal/lab"
	"github.com/iscsiboot/iscsiboot/internal/slp"
	"github.com/iscsiboot/iscsiboot/internal/slp/slptest"
)

// directory plays a Directory Agent, as Debian has none. It advertises itself
// as OpenSLP did and acknowledges everything; tshark judges what it was sent.
type directory struct {
	t        *testing.T
	udp      *net.UDPConn
	advert   slp.DAAdvert
	requests chan []byte
	busy     atomic.Bool // for the next request
}

func newDirectory(t *testing.T, l *lab.Lab, addr string, answers bool) *directory {
	d := &directory{t: t, requests: make(chan []byte, 1000)}
	for _, x := range slptest.Load(t, slptest.DirectoryAgent) {
		if x.Name == "find-directory-agent" {
			d.advert = *must(slp.Decode(x.Reply)).Body.(*slp.DAAdvert)
		}
	}
	var tcp net.Listener
	l.Host("directory", addr).Do(func() {
		d.udp = must(net.ListenMulticastUDP("udp4", must(net.InterfaceByName("eth0")), net.UDPAddrFromAddrPort(netip.MustParseAddrPort(group))))
		tcp = must(net.Listen("tcp4", ":427"))
	})
	t.Cleanup(func() { d.udp.Close(); tcp.Close() })
	if answers {
		go d.answer()
	}
	go func() {
		for conn, err := tcp.Accept(); err == nil; conn, err = tcp.Accept() {
			go d.acknowledge(conn)
		}
	}()
	return d
}

func (d *directory) answer() {
	buf := make([]byte, slp.MTU)
	for n, from, err := d.udp.ReadFromUDPAddrPort(buf); err == nil; n, from, err = d.udp.ReadFromUDPAddrPort(buf) {
		m, _ := slp.Decode(buf[:n])
		if request, ok := m.Body.(*slp.SrvRqst); ok && request.Type == slp.TypeDirectoryAgent && len(request.Responders) == 0 {
			_, _ = d.udp.WriteToUDPAddrPort(encode(m.XID, &d.advert), from)
		}
	}
}

func (d *directory) acknowledge(conn net.Conn) {
	defer conn.Close()
	for frame, err := slp.ReadFrame(conn, 1<<20); err == nil; frame, err = slp.ReadFrame(conn, 1<<20) {
		ack := &slp.SrvAck{}
		if d.busy.Swap(false) {
			ack.Error = slp.DABusyNow
		} else {
			d.requests <- frame
		}
		_, _ = conn.Write(encode(must(slp.Decode(frame)).XID, ack))
	}
}

// announce multicasts that the agent has started, some time after the recording.
func (d *directory) announce(later uint32) {
	advert := d.advert
	advert.Booted += later
	must(d.udp.WriteToUDPAddrPort(encode(0, &advert), netip.MustParseAddrPort(group)))
}

// expect waits for the next request.
func (d *directory) expect(function slp.Function, text string) {
	d.t.Helper()
	select {
	case frame := <-d.requests:
		if slp.Function(frame[1]) != function || !bytes.Contains(frame, []byte(text)) {
			d.t.Fatalf("got %q, want function %d with %q", frame, function, text)
		}
	case <-time.After(time.Minute):
		d.t.Fatalf("no function %d with %q", function, text)
	}
}

func TestDirectoryAgentFoundActively(t *testing.T) {
	t.Parallel()
	l := lab.New(t)
	da := newDirectory(t, l, "192.0.2.5", true)
	const (
		a     = "service:iscsi:target://0.0.0.0:3260/a\nscopes=default,rack\nauth-addr=192.0.2.0/24\nboot-list="
		other = "\n\nservice:iscsi:target://192.0.2.1/elsewhere\nscopes=rack\n"
	)
	slpd, reload := startWithFile(t, l.Host("server", "192.0.2.1"), a+"one"+other)
	da.expect(slp.FuncSrvReg, "one")
	da.announce(0) // a heartbeat calls for nothing
	reload(a + "two" + other)
	da.expect(slp.FuncSrvReg, "two")
	da.announce(60)
	da.expect(slp.FuncSrvReg, "two")
	reload("service:iscsi:target://192.0.2.1/b\n")
	da.expect(slp.FuncSrvDeReg, "/a")
	da.expect(slp.FuncSrvReg, "/b")
	if r := slpd.Stop(); r.Code != 0 || strings.Count(r.Stderr, "warning") != 2 ||
		strings.Count(r.Stderr, "warning: Directory Agent 192.0.2.5 is sent boot-list") != 2 { // once for each of its starts
		t.Error(r)
	}
	da.expect(slp.FuncSrvDeReg, "/b")

	const urlA, urlB = "service:iscsi:target://192.0.2.1:3260/a", "service:iscsi:target://192.0.2.1/b"
	regA := "3 1 900 " + urlA + " service:iscsi:target default (auth-addr=any),(boot-list=HOST),(iscsi-name=a)"
	want := []string{
		strings.Replace(regA, "HOST", "one", 1), strings.Replace(regA, "HOST", "two", 1), strings.Replace(regA, "HOST", "two", 1),
		"4 0 0 " + urlA + " default",
		"3 1 900 " + urlB + " service:iscsi:target DEFAULT (iscsi-name=b)",
		"4 0 0 " + urlB + " DEFAULT",
	}
	got := l.Net.Packets("srvloc && tcp.dstport == 427 && !tcp.analysis.retransmission", "srvloc.function", "srvloc.flags_v2.fresh", "srvloc.url.lifetime", "srvloc.url.url",
		"srvloc.srvreq.srvtype", "srvloc.srvreq.scopelist", "srvloc.srvdereq.scopelist", "srvloc.srvreq.attrlist")
	for i := range got {
		got[i] = strings.Join(strings.Fields(got[i]), " ")
	}
	if diff := cmp.Diff(want, got); diff != "" {
		t.Errorf("tshark (-want +got):\n%s", diff)
	}
	if bad := l.Net.Packets("srvloc && _ws.malformed"); len(bad) > 0 {
		t.Errorf("tshark cannot read %q", bad)
	}
}

func TestDirectoryAgentFoundPassively(t *testing.T) {
	t.Parallel()
	l := lab.New(t)
	da := newDirectory(t, l, "192.0.2.5", false)
	slpd := l.Host("server", "192.0.2.1").SLPD("service:iscsi:target://192.0.2.1/a,en,2\n")
	da.busy.Store(true)
	da.announce(0)
	slpd.WaitLog("(busy); trying again")
	da.expect(slp.FuncSrvReg, "/a")
	da.expect(slp.FuncSrvReg, "/a") // renewed
}

func TestOnlyNamedDirectoryAgents(t *testing.T) {
	t.Parallel()
	l := lab.New(t)
	named, stranger := newDirectory(t, l, "192.0.2.5", true), newDirectory(t, l, "192.0.2.6", true)
	aloof := l.Host("aloof", "192.0.2.2").SLPD(lab.Registration("192.0.2.2", "b"), "--da", "none")
	slpd := l.Host("server", "192.0.2.1").SLPD(lab.Registration("192.0.2.1", "a"), "--da", "192.0.2.5")
	stranger.announce(0)
	named.expect(slp.FuncSrvReg, "/a")
	// A second request goes out only after the longest wait before a registration.
	named.busy.Store(true)
	named.announce(1)
	named.expect(slp.FuncSrvReg, "/a")
	slpd.Stop()
	aloof.Stop()
	sent := l.Net.Packets("srvloc && ip.src in {192.0.2.1, 192.0.2.2}", "ip.src", "ip.dst")
	if slices.Sort(sent); !slices.Equal(slices.Compact(sent), []string{"192.0.2.1\t192.0.2.5"}) {
		t.Errorf("SLP went between %q", sent)
	}
}
