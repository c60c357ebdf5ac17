package discovery

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"os"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/iscsiboot/iscsiboot/internal/lab"
	"github.com/iscsiboot/iscsiboot/internal/slp/ua"
	"github.com/iscsiboot/iscsiboot/rootpath"
)

const (
	iqn  = "iqn.2026-01.com.example:"
	host = iqn + "host"

	// childArg makes the test program print what one Find returns.
	childArg = "find"
)

func TestMain(m *testing.M) {
	if len(os.Args) == 2 && os.Args[1] == childArg {
		candidates, err := find(context.Background(), onEth0, bootList, patient)
		fmt.Println(describe(candidates), err)
		return
	}
	lab.Main(m)
}

var (
	// patient leaves peers time on a loaded machine. A search that waits for
	// the end of the round, when it need not, hangs the test.
	patient = ua.Timing{
		Round: time.Hour, Widen: time.Hour,
		Gather: 200 * time.Millisecond, Retry: 200 * time.Millisecond, MaxRetry: 200 * time.Millisecond,
	}

	onEth0   = Config{Interfaces: []string{"eth0"}}
	bootList = Query{Initiator: host}
)

func via(agents ...string) Config {
	return Config{Interfaces: []string{"eth0"}, SLP: SLP{Agents: agents}}
}

// newLab puts this process at 192.0.2.2, with no default route.
func newLab(t testing.TB) *lab.Lab {
	l := lab.New(t)
	l.Local("192.0.2.2")
	return l
}

func describe(candidates []Candidate) string {
	var words []string
	for _, c := range candidates {
		words = append(words, strings.TrimPrefix(string(c.Target), iqn)+"@"+strings.TrimSuffix(c.Portal.String(), ":3260"))
	}
	return strings.Join(words, " ")
}

func finds(t *testing.T, cfg Config, q Query, timing ua.Timing, want string) []Candidate {
	t.Helper()
	cfg.Log = func(verbose bool, line string) {
		if t.Log(line); !verbose {
			t.Errorf("not verbose: %s", line)
		}
	}
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	candidates, err := find(ctx, cfg, q, timing)
	if got := describe(candidates); err != nil || got != want || ctx.Err() != nil {
		t.Fatalf("got %q, %v (%v)\nwant %q", got, err, ctx.Err(), want)
	}
	return candidates
}

func fails(t *testing.T, cfg Config, q Query, want ...string) {
	t.Helper()
	candidates, err := Find(t.Context(), cfg, q)
	if err == nil {
		t.Fatalf("found %s", describe(candidates))
	}
	t.Log(err)
	for _, text := range want {
		if !strings.Contains(err.Error(), text) {
			t.Errorf("the error lacks %q", text)
		}
	}
}

func register(portal, target string, bootList ...string) string {
	return lab.Registration(portal, iqn+target, bootList...)
}

// pool returns registrations that overflow a datagram, and their description.
func pool(initiator string) (registrations, want string) {
	var words []string
	for i := range 40 {
		registrations += register("192.0.2.1:3260", fmt.Sprint("pool.", i), initiator)
		words = append(words, fmt.Sprint("pool.", i))
	}
	slices.Sort(words)
	return registrations, strings.Join(words, "@192.0.2.1 ") + "@192.0.2.1"
}

func TestOrderIgnoresArrival(t *testing.T) {
	at := func(target, portal, agent string, listed bool) offer {
		p, _ := rootpath.ParsePortal(portal)
		o := newOffer(p, rootpath.Name(iqn+target), "slp", netip.MustParseAddr(agent))
		if !listed {
			o.class = 1
		}
		return *o
	}
	offers := []offer{
		at("b", "192.0.2.9", "192.0.2.1", true), at("b", "192.0.2.9:3261", "192.0.2.1", true),
		at("b", "192.0.2.10", "192.0.2.1", true), at("b", "[2001:db8::1]", "192.0.2.1", true),
		at("b", "a.example", "192.0.2.1", true), at("C", "192.0.2.1", "192.0.2.1", true),
		at("a", "192.0.2.1", "192.0.2.1", false),
		// Duplicates.
		at("B", "A.example", "192.0.2.3", true), at("b", "192.0.2.9", "192.0.2.3", true), at("c", "192.0.2.1", "192.0.2.1", false),
	}
	var want []Candidate
	for _, o := range offers[:7] {
		want = append(want, o.Candidate)
	}
	want[0].Others, want[4].Others = []Origin{offers[8].Origin}, []Origin{offers[7].Origin}
	random := rand.New(rand.NewPCG(1, 1))
	for range 100 {
		var arrived []*offer
		for _, i := range random.Perm(len(offers)) {
			arrived = append(arrived, new(offers[i]))
		}
		var got []Candidate
		for _, o := range rank(arrived) {
			got = append(got, o.Candidate)
		}
		if !reflect.DeepEqual(got, want) {
			t.Fatalf("got %v", got)
		}
	}
}

func TestQueries(t *testing.T) {
	l := newLab(t)
	many, wantMany := pool(iqn + "many")
	l.Host("server", "192.0.2.1").SLPD(many +
		register("192.0.2.11", "z", iqn+"other") + register("192.0.2.12", "z", host) +
		register("192.0.2.1", "unlisted") + register("192.0.2.1", "straße", iqn+"(odd)") +
		register("192.0.2.1", "b", "any") + register("192.0.2.1", "a", "iscsi"))
	const wildcards = "a@192.0.2.1 b@192.0.2.1"

	for _, cfg := range []Config{onEth0, via("192.0.2.1")} {
		got := finds(t, cfg, bootList, patient, "z@192.0.2.12 "+wildcards)
		if got[0].Source != "slp" || got[0].Agent.String() != "192.0.2.1" {
			t.Errorf("got %+v", got[0])
		}
		finds(t, cfg, Query{Initiator: host, Target: iqn + "Z"}, patient, "z@192.0.2.12 z@192.0.2.11")
		finds(t, cfg, Query{Initiator: iqn + "many"}, patient, wantMany+" "+wildcards)
	}
	finds(t, onEth0, Query{Initiator: iqn + "stranger"}, patient, wildcards)
	cfg := via("192.0.2.1:427")
	finds(t, cfg, Query{Initiator: iqn + "*"}, patient, wildcards)
	finds(t, cfg, Query{Initiator: iqn + "(ODD)"}, patient, "straße@192.0.2.1 "+wildcards)
	finds(t, cfg, Query{Target: iqn + "STRASSE"}, patient, "straße@192.0.2.1")

	if bad := l.Net.Packets("srvloc && (_ws.malformed || _ws.expert.severity >= warning) || udp.port == 427 && (!srvloc || udp.length > 1408)"); bad != nil {
		t.Errorf("tshark complains of %q", bad)
	}
	kinds := l.Net.Packets("srvloc", "ip.dst", "ip.proto", "srvloc.function", "srvloc.flags_v2", "srvloc.srvreq.srvtypelist")
	for _, want := range []string{
		"239.255.255.253\t17\t1\t0x2000\tservice:iscsi:target", "239.255.255.253\t17\t1\t0x2000\tservice:directory-agent",
		"192.0.2.1\t17\t1\t0x0000\tservice:iscsi:target", "192.0.2.2\t17\t2\t0x8000\t",
		"192.0.2.1\t6\t1\t0x0000\tservice:iscsi:target", "192.0.2.2\t6\t2\t0x0000\t",
	} {
		if !slices.Contains(kinds, want) {
			t.Errorf("tshark saw no %q among %q", want, kinds)
		}
	}
}

func TestAgentsOnTwoInterfacesConverge(t *testing.T) {
	l := newLab(t)
	l.Segment("198.51.100.0/24")
	l.Local("198.51.100.2")
	shared := register("192.0.2.1", "c", host)
	l.Host("one", "192.0.2.1").SLPD(shared)
	l.Host("two", "192.0.2.3").SLPD(shared + register("192.0.2.3", "b", host))
	l.Host("three", "198.51.100.1").SLPD(register("198.51.100.1", "a", host))
	finds(t, Config{Interfaces: []string{"eth0", "gone0", "eth1"}}, bootList, patient, "a@198.51.100.1 b@192.0.2.3 c@192.0.2.1")

	lists := l.Net.Packets(`ip.dst == 239.255.255.253 && srvloc.srvreq.predicate contains ":host"`, "srvloc.srvreq.prlist")
	last := strings.Split(lists[len(lists)-1], ",")
	if slices.Sort(last); lists[0] != "" || !slices.Equal(last, []string{"192.0.2.1", "192.0.2.3", "198.51.100.1"}) {
		t.Errorf("previous responders: %q", lists)
	}
}

func TestPacketLoss(t *testing.T) {
	lab.Need(t, "nft", "nftables")
	l := newLab(t)
	l.Host("wildcard", "192.0.2.1").SLPD(register("192.0.2.1", "a", "any"))
	lossy := l.Host("lossy", "192.0.2.3")
	lossy.SLPD(register("192.0.2.3", "mine", host))
	// Three replies in four are lost, so the other agent's answer stands alone for a while.
	lossy.Must("nft", "add table ip loss; add chain ip loss out { type filter hook output priority 0; }; "+
		"add rule ip loss out udp sport 427 numgen inc mod 4 != 3 drop")
	finds(t, onEth0, bootList, patient, "mine@192.0.2.3 a@192.0.2.1")
}

func TestConfiguredAgents(t *testing.T) {
	l := newLab(t)
	server := l.Host("server", "192.0.2.1")
	server.SLPD(register("192.0.2.1", "a", host))
	server.Start(lab.Binary(t, "iscsiboot-slpd"), "--port=4270", "--scope=rack 1", l.File("reg", register("192.0.2.1", "b", host))).WaitLog("serving")
	local := l.Local()
	local.WriteFile("/etc/hosts", "192.0.2.1 slp.example.com\n")
	local.WriteFile("/etc/resolv.conf", "nameserver 192.0.2.98\n")

	// Nobody has .98 or .99, and there is no route to 198.51.100.9.
	finds(t, via("192.0.2.99", "unknown.example.com", "198.51.100.9", "not a host", "slp.example.com"), bootList, patient, "a@192.0.2.1")
	scoped := via("192.0.2.1:4270")
	scoped.SLP.Scopes = []string{"x,y", "RACK 1"}
	finds(t, scoped, bootList, patient, "b@192.0.2.1")
	mandatory := via("192.0.2.99", "192.0.2.1:9")
	mandatory.SLP.NoMulticast = true
	fails(t, mandatory, bootList, "no SLP agent answered", "192.0.2.99: no answer", "192.0.2.1:9: no answer (connection refused)", "option 78")
	if sent := l.Net.Packets("ip.dst == 239.255.255.253 && udp && ip.src != 192.0.2.1"); sent != nil {
		t.Errorf("multicast was used: %q", sent)
	}

	finds(t, via("192.0.2.1:9"), bootList, patient, "a@192.0.2.1") // a refusal needs no waiting
	widening := patient
	widening.Widen = ua.DefaultTiming().Widen
	finds(t, via("192.0.2.99"), bootList, widening, "a@192.0.2.1")
}

func TestWithoutPrivilege(t *testing.T) {
	lab.Need(t, "setpriv", "util-linux")
	l := lab.New(t)
	l.Host("server", "192.0.2.1").SLPD(register("192.0.2.1", "a", host))
	self, err := os.Executable()
	if err != nil {
		t.Fatal(err)
	}
	if got := l.Host("client", "192.0.2.2").Must("setpriv", "--bounding-set=-all", self, childArg); got != "a@192.0.2.1 <nil>\n" {
		t.Errorf("got %s", got)
	}
}

func TestFailures(t *testing.T) {
	l := newLab(t)
	fails(t, onEth0, bootList, "no SLP agent answered", "multicast 239.255.255.253 on eth0", "(boot-list="+host+")", "scope DEFAULT", "iscsiboot.slp.agent=")
	fails(t, Config{}, bootList, "no interface to multicast on")
	fails(t, onEth0, Query{}, "needs a target name or an initiator name")

	ctx, cancel := context.WithTimeout(t.Context(), 10*time.Millisecond)
	defer cancel()
	if _, err := find(ctx, via("192.0.2.99"), bootList, patient); !errors.Is(err, context.DeadlineExceeded) || !strings.Contains(err.Error(), "192.0.2.99: no answer") {
		t.Errorf("cut short: %v", err)
	}

	l.Host("server", "192.0.2.1").SLPD(register("192.0.2.1", "a", iqn+"other"), "--scope", "rack")
	fails(t, onEth0, bootList, "192.0.2.1: SLP error 4 (scope not supported), it serves rack", "iscsiboot.slp.scope=")
	cfg := onEth0
	cfg.SLP.Scopes = []string{"rack"}
	fails(t, cfg, bootList, "lets "+host+" boot", "192.0.2.1: no match", "Add this initiator name")
	cfg.SLP.Agents = []string{"192.0.2.1"}
	fails(t, cfg, Query{Initiator: host, Target: iqn + "b"}, "knows target "+iqn+"b", "asked agent 192.0.2.1 for (iscsi-name=", "no match")
}

// BenchmarkFind measures what discovery adds to a boot when an agent answers at once.
func BenchmarkFind(b *testing.B) {
	l := newLab(b)
	l.Host("server", "192.0.2.1").SLPD(register("192.0.2.1", "a", host) + register("192.0.2.1", "b", "any"))
	bootServer(l, "192.0.2.3", "c")
	inISNS := Query{Initiator: host, Target: iqn + "c"}
	for _, c := range []struct {
		name string
		cfg  Config
		q    Query
	}{
		{"agent", via("192.0.2.1"), bootList},
		{"dead-agent-and-live", via("192.0.2.99", "192.0.2.1"), bootList},
		{"multicast-boot-list", onEth0, bootList},
		{"multicast-name", onEth0, Query{Initiator: host, Target: iqn + "b"}},
		{"multicast-wildcard", onEth0, Query{Initiator: iqn + "stranger"}},
		{"dead-agent-then-multicast", via("192.0.2.99"), bootList},
		{"isns", withISNS("192.0.2.3"), inISNS},
		{"dead-isns-then-backup", withISNS("192.0.2.99", "192.0.2.3"), inISNS},
		{"dead-isns-and-multicast", withISNS("192.0.2.99"), bootList},
	} {
		b.Run(c.name, func(b *testing.B) {
			for b.Loop() {
				if _, err := Find(b.Context(), c.cfg, c.q); err != nil {
					b.Fatal(err)
				}
			}
		})
	}
}
