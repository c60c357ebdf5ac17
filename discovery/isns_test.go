package discovery

import (
	"fmt"
	"io"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/iscsiboot/iscsiboot/internal/lab"
	"github.com/iscsiboot/iscsiboot/internal/slp"
)

func withISNS(servers ...string) Config { return Config{Interfaces: []string{"eth0"}, ISNS: servers} }

// bootServer starts an iSNS server that lets the host boot from one target.
func bootServer(l *lab.Lab, addrs, target string) *lab.ISNS {
	d := l.Host("isns-"+target, addrs).ISNS()
	d.Register(target, "target="+iqn+target+" portal=192.0.2.50:3260")
	d.Domain("boot", true, host, iqn+target)
	return d
}

func TestISNSQueries(t *testing.T) {
	l := newLab(t)
	d := l.Host("server", "192.0.2.1").ISNS()
	d.Register("one", "target="+iqn+"root,alias=Root portal=192.0.2.11:3260 pg,pgt=7 portal=192.0.2.12:3260 pg,pgt=0 portal=[2001:db8::1]:3261 pg,pgt=8")
	d.Register("two", "target="+iqn+"data target="+iqn+"Loud target="+iqn+"hidden portal=192.0.2.13:3260")
	d.Domain("data", false, host, iqn+"data", iqn+"Loud")
	d.Domain("theirs", true, iqn+"other", iqn+"hidden")
	cfg := withISNS("192.0.2.1")

	// SLP is silent, and its round is an hour long.
	finds(t, cfg, Query{Initiator: host, Target: iqn + "DATA"}, patient, "data@192.0.2.13")
	finds(t, cfg, Query{Initiator: host, Target: iqn + "Loud"}, patient, "Loud@192.0.2.13")
	cfg.SLP.NoMulticast = true
	fails(t, cfg, Query{Initiator: host, Target: iqn + "hidden"}, "no iSNS server shows target "+iqn+"hidden", "192.0.2.1:3205: no match", "one discovery domain")
	fails(t, cfg, bootList, "no target in iSNS lets "+host+" boot", "has the boot feature", "no SLP agent answered")
	d.Domain("empty", true, host, iqn+"unregistered")
	fails(t, cfg, bootList, "no registered target")

	d.Domain("boot", true, iqn+"neighbour", iqn+"root", host)
	got := finds(t, cfg, bootList, patient, "root@192.0.2.11 root@[2001:db8::1]:3261")
	if c := got[0]; c.Source != "isns" || c.Agent.String() != "192.0.2.1" || c.Alias != "Root" || *c.PortalGroup != 7 || *got[1].PortalGroup != 8 {
		t.Errorf("got %+v", got)
	}

	if bad := l.Net.Packets("isns && (_ws.malformed || _ws.expert.severity >= warning) || tcp.dstport == 3205 && tcp.len > 0 && !isns"); bad != nil {
		t.Errorf("tshark complains of %q", bad)
	}
	sent := l.Net.Packets("isns && tcp.dstport == 3205", "isns.functionid")
	if len(sent) == 0 || strings.Trim(strings.Join(sent, ""), "2") != "" {
		t.Errorf("open-isns demands no registration, so all should be queries: %q", sent)
	}
}

// open-isns answers strangers, so a relay in front of it turns the first query away.
func TestISNSRegistration(t *testing.T) {
	l := newLab(t)
	d := bootServer(l, "192.0.2.1", "a")
	var listener net.Listener
	l.Host("relay", "192.0.2.3").Do(func() { listener, _ = net.Listen("tcp4", ":3205") })
	server, err := net.Dial("tcp", "192.0.2.1:3205")
	if err != nil || listener == nil {
		t.Fatal(err)
	}
	defer listener.Close()
	defer server.Close()
	go func() {
		client, err := listener.Accept()
		if err != nil {
			return
		}
		defer client.Close()
		query := make([]byte, 1500)
		_, _ = client.Read(query)
		const sourceUnknown = 6
		_, _ = client.Write([]byte{0, 1, 0x80, 2, 0, 4, 0x4c, 0, query[8], query[9], 0, 0, 0, 0, 0, sourceUnknown})
		go func() { _, _ = io.Copy(server, client) }()
		_, _ = io.Copy(client, server)
	}()

	finds(t, Config{ISNS: []string{"192.0.2.3"}}, bootList, patient, "a@192.0.2.50")
	if got := d.Script("sed -i s/:isns/:host/ /etc/isns/isnsadm.conf; isnsadm --server 192.0.2.1 --query iscsi-name=" + host); !strings.Contains(got, "type = Initiator") || !strings.Contains(got, "address = 192.0.2.2") {
		t.Errorf("the server has:\n%s", got)
	}
	if l.Net.Packets("isns.functionid == 1 && !_ws.malformed && !(_ws.expert.severity >= warning)") == nil {
		t.Error("tshark saw no sound registration")
	}
}

func TestThousandTargetsInISNS(t *testing.T) {
	l := newLab(t)
	d := l.Host("server", "192.0.2.1").ISNS()
	// Ten domains of a hundred, since isnsd cannot send more than 8 KiB at a time.
	for domain := range 10 {
		d.Domain(fmt.Sprint("d", domain), false, host)
		d.Script(fmt.Sprintf(`for i in $(seq %d %d); do
			isnsadm --local --register entity=e$i $(seq -f target=%s$i%%g 10 29) portal=192.0.2.$i:3260
			isnsadm --local --dd-register dd-id=%d $(seq -f dd-member-name=%[3]s$i%%g 10 29)
		done >/dev/null 2>&1`, 10+5*domain, 14+5*domain, iqn, domain+1))
	}
	d.Domain("boot", true, host, iqn+"2023")
	cfg := Config{ISNS: []string{"192.0.2.1"}}
	finds(t, cfg, Query{Initiator: host, Target: iqn + "5929"}, patient, "5929@192.0.2.59")
	finds(t, cfg, bootList, patient, "2023@192.0.2.20")

	d.Script("for i in $(seq 10); do isnsadm --local --dd-register dd-id=$i dd-features=boot; done >/dev/null")
	var all []string
	for i := range 1000 {
		all = append(all, fmt.Sprintf("%d%d@192.0.2.%[1]d", 10+i/20, 10+i%20))
	}
	finds(t, cfg, bootList, patient, strings.Join(all, " "))
}

func TestISNSDomainTooLargeToList(t *testing.T) {
	d := bootServer(newLab(t), "192.0.2.1", "image")
	// isnsd adds the members, and then fails to say so.
	d.Script("for i in 1 2 3; do isnsadm --local --dd-register dd-id=1 $(seq -f dd-member-name=" + host + "$i%g 100) || true; done >/dev/null 2>&1")
	cfg := Config{ISNS: []string{"192.0.2.1"}}
	finds(t, cfg, bootList, patient, "image@192.0.2.50")

	d.Register("data", "target="+iqn+"data portal=192.0.2.51:3260")
	d.Domain("data", false, host, iqn+"data")
	fails(t, cfg, bootList, "status 11", "more than about 140 members")
}

func TestISNSFailover(t *testing.T) {
	l := newLab(t)
	bootServer(l, "192.0.2.1", "primary")
	bootServer(l, "192.0.2.3", "backup")
	l.Host("empty", "192.0.2.4").ISNS()
	l.Host("mute", "192.0.2.5").Do(func() {
		listener, err := net.Listen("tcp4", ":3205")
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { listener.Close() })
	})
	l.Local().WriteFile("/etc/hosts", "192.0.2.3 isns.example.com\n")
	ask := func(servers ...string) Config { return Config{ISNS: servers} }

	finds(t, ask("192.0.2.1", "192.0.2.3"), bootList, patient, "primary@192.0.2.50")
	// A refusal, or no target, needs no waiting.
	finds(t, ask("192.0.2.1:9", "198.51.100.9", "192.0.2.4", "isns.example.com", "192.0.2.1"), bootList, patient, "backup@192.0.2.50")
	timing := patient
	timing.Widen = 100 * time.Millisecond
	finds(t, ask("192.0.2.99", "192.0.2.5", "192.0.2.3"), bootList, timing, "backup@192.0.2.50")
	fails(t, ask("192.0.2.1:9", "192.0.2.5"), bootList, "no iSNS server answered", "192.0.2.1:9: connection refused", "192.0.2.5:3205: no answer")
}

func TestISNSServersBySLP(t *testing.T) {
	l := newLab(t)
	bootServer(l, "192.0.2.1", "third")
	bootServer(l, "192.0.2.3", "second")
	first := bootServer(l, "192.0.2.4", "first")
	l.Host("agent", "192.0.2.5").SLPD(lab.ISNSAdvert("192.0.2.1:3205", 10) + lab.ISNSAdvert("192.0.2.3", 9) + lab.ISNSAdvert("192.0.2.4:3205", 0))
	finds(t, onEth0, bootList, patient, "first@192.0.2.50")
	first.Kill()
	finds(t, via("192.0.2.5"), bootList, patient, "second@192.0.2.50")

	// Beside a target in SLP, the servers are sought only to describe.
	l.Host("other", "192.0.2.6").SLPD(register("192.0.2.6", "z", host))
	cfg := via("192.0.2.5", "192.0.2.6")
	finds(t, cfg, bootList, patient, "z@192.0.2.6")
	cfg.Describe = true
	finds(t, cfg, bootList, patient, "z@192.0.2.6 second@192.0.2.50")
}

func TestSLPBesideISNS(t *testing.T) {
	l := newLab(t)
	d := bootServer(l, "192.0.2.1", "a")
	d.Register("both", "target="+iqn+"z,alias=Shared portal=192.0.2.3:3260")
	d.Domain("more", true, host, iqn+"z")
	l.Host("agent", "192.0.2.3").SLPD(register("192.0.2.3", "z", host) + register("192.0.2.3", "y", "any"))

	got := finds(t, withISNS("192.0.2.1"), bootList, patient, "z@192.0.2.3 y@192.0.2.3 a@192.0.2.50")
	if c := got[0]; fmt.Sprint(c.Origin, c.Others, c.Alias) != "{slp 192.0.2.3} [{isns 192.0.2.1}]Shared" {
		t.Errorf("got %+v", c)
	}
	finds(t, withISNS("192.0.2.99"), bootList, patient, "z@192.0.2.3 y@192.0.2.3")

	// An agent that is alive, and whose answer about this host is always lost.
	startPeer(t, l, "192.0.2.4", func(r request) []byte {
		if r.Type == slp.TypeTarget && r.wildcard() {
			return r.answer(false)
		}
		return nil
	})
	cfg := withISNS("192.0.2.1")
	cfg.SLP.Agents = []string{"192.0.2.4"}
	fails(t, cfg, bootList, "incomplete", "192.0.2.4: answered, but not to")
}
