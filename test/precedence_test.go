package test

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"regexp"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/iscsiboot/iscsiboot/internal/ibft/ibfttest"
	"github.com/iscsiboot/iscsiboot/internal/lab"
)

var firstSeed = flag.Uint64("seed", 0, "the first seed of TestSameConfigurationSameDisk")

var loggedInToRoot = regexp.MustCompile(`login: ` + rootName + ` at \S+, authentication`)

// A rivalry has rootName at 192.0.2.10 for the host, and dataName at 192.0.2.11 as
// its lesser choice. It returns the host's settings, and the further servers.
type rivalry func(l *lab.Lab, h *lab.Host) (words string, servers []server)

type server struct {
	host    *lab.Host
	process *lab.Process
}

func serve(l *lab.Lab, name, addrs string, start func(*lab.Host) *lab.Process) server {
	h := l.Host(name, addrs)
	return server{h, start(h)}
}

func advertise(l *lab.Lab, name, addrs, portal, target, host string) server {
	return serve(l, name, addrs, func(h *lab.Host) *lab.Process { return h.SLPD(lab.Registration(portal, target, host)) })
}

func rivalries() map[string]rivalry {
	return map[string]rivalry{
		"a rescue disk in the iBFT": func(l *lab.Lab, h *lab.Host) (string, []server) {
			second := ibfttest.Port(hostName, h.NIC(0).MAC, "192.0.2.20/24", "192.0.2.11", dataName)
			second.NIC0.Valid, second.NIC0.Boot, second.Target0.Boot = false, false, false
			setIBFT(l, h, ibfttest.Join(ibfttest.Port(hostName, h.NIC(0).MAC, "192.0.2.20/24", "192.0.2.10", rootName), second))
			return "", nil
		},
		"option 59 and an installer": func(l *lab.Lab, _ *lab.Host) (string, []server) {
			router := serve(l, "router", "2001:db8::1", func(h *lab.Host) *lab.Process {
				return h.Dnsmasq(stateless, option59(pathTo("[2001:db8::10]", rootName)))
			})
			return "ip=auto6", []server{router, advertise(l, "installer", "2001:db8::3", "[2001:db8::11]:3260", dataName, "any")}
		},
		"a slow DHCP server and an installer": func(l *lab.Lab, _ *lab.Host) (string, []server) {
			return "ip=dhcp", []server{
				serve(l, "quick", "192.0.2.1", func(h *lab.Host) *lab.Process { return h.Dnsmasq(leases4) }),
				serve(l, "slow", "192.0.2.2", func(h *lab.Host) *lab.Process { return h.StockDnsmasq(option17(pathTo("192.0.2.10", rootName))) }),
				advertise(l, "installer", "192.0.2.3", "192.0.2.11:3260", dataName, "any")}
		},
		"a boot list and an installer": func(l *lab.Lab, _ *lab.Host) (string, []server) {
			return "ip=192.0.2.20:::24::eth0:none", []server{
				advertise(l, "own", "192.0.2.2", "192.0.2.10:3260", rootName, hostName),
				advertise(l, "installer", "192.0.2.3", "192.0.2.11:3260", dataName, "any")}
		},
	}
}

func (r rivalry) build(t *testing.T) (h *lab.Host, argv []string, servers []server) {
	l := lab.New(t)
	h = l.Host("host", "")
	words, servers := r(l, h)
	for i, name := range []string{rootName, dataName} {
		servers = append(servers, serve(l, fmt.Sprint("storage", i), fmt.Sprintf("192.0.2.1%d 2001:db8::1%[1]d", i), func(h *lab.Host) *lab.Process {
			return h.Tgt(lab.Target{Name: name, LUNs: lab.LUNs{1: l.Disk(1 << 20)}}).Process
		}))
	}
	return h, []string{lab.Binary(t, "iscsiboot"), "check", "--timeout", "120", "--cmdline", asHost + " " + words}, servers
}

// falter loses or delays all that a server is sent, for up to 1.5 s, soon after the host's port has opened.
func (s server) falter(random *rand.Rand, opens time.Duration) (run func()) {
	const longest = 1500 * time.Millisecond
	upTo := func(d time.Duration) time.Duration { return time.Duration(random.Int64N(int64(d))) }
	from, length, delays := opens, upTo(longest), random.IntN(2) == 0
	if random.IntN(2) == 0 {
		from += upTo(2 * longest)
	}
	return func() {
		begin, end := s.host.NIC(0).Block, s.host.NIC(0).Forward
		if delays {
			begin, end = func() { s.process.Signal(syscall.SIGSTOP) }, func() { s.process.Signal(syscall.SIGCONT) }
		}
		time.Sleep(from)
		begin()
		time.Sleep(length)
		end()
	}
}

func TestSameConfigurationSameDisk(t *testing.T) {
	t.Parallel()
	const latest = 35 * time.Second
	seeds := uint64(5)
	if testing.Short() {
		seeds = 1
	}
	var all sync.WaitGroup // they mostly wait, so they need not take turns
	defer all.Wait()
	for name, r := range rivalries() {
		for i := range seeds {
			seed := *firstSeed + i
			random := rand.New(rand.NewPCG(seed, uint64(len(name))))
			// The first is open at once, and the others share out the time.
			opens := time.Duration(max(0, float64(i)-random.Float64()) * float64(latest) / 4)
			built := make(chan struct{})
			all.Go(func() {
				t.Run(fmt.Sprint(name, " ", seed), func(t *testing.T) {
					done := sync.OnceFunc(func() { close(built) })
					defer done()
					h, argv, servers := r.build(t)
					done()
					h.NIC(0).Block()
					var faults sync.WaitGroup
					defer faults.Wait()
					for _, s := range servers {
						faults.Go(s.falter(random, opens))
					}
					faults.Go(func() { time.Sleep(opens); h.NIC(0).Forward() })
					if r := h.Run(argv...); r.Code != 0 || !loggedInToRoot.MatchString(r.Stderr) {
						t.Errorf("the port opened after %v: %v", opens, r)
					}
				})
			})
			<-built
		}
	}
}

func TestPortThatOpensForTheLaterTarget(t *testing.T) {
	t.Parallel()
	h, argv, _ := rivalries()["a rescue disk in the iBFT"].build(t)
	h.NIC(0).Block()
	check := h.Start(argv...)
	check.WaitLog("trying the next target")
	h.NIC(0).Forward()
	expect(t, check.Wait(), 0, "login: "+rootName+" at 192.0.2.10:3260, authentication")
}

func TestDHCPv6ThatIsLostAtFirst(t *testing.T) {
	t.Parallel()
	h, argv, servers := rivalries()["option 59 and an installer"].build(t)
	router := servers[0].host
	router.Must("nft", "add table inet lose; add chain inet lose in { type filter hook input priority 0; }; add rule inet lose in udp dport 547 drop")
	check := h.Start(argv...)
	check.WaitLog("SLP answer from")
	router.Must("nft", "delete table inet lose")
	expect(t, check.Wait(), 0, "login: "+rootName+" at [2001:db8::10]:3260, authentication")
}

func TestLesserChoices(t *testing.T) {
	t.Parallel()
	h, argv, servers := rivalries()["a rescue disk in the iBFT"].build(t)
	r := h.Run(argv...)
	expect(t, r, 0, "10:3260, authentication")
	expectAbsent(t, r.Stderr, "better one")
	servers[0].process.Kill()
	expect(t, h.Run(argv...), 0, "only a later target answers", "11:3260, authentication")

	h, argv, servers = rivalries()["a boot list and an installer"].build(t)
	r = h.Run(argv...)
	expect(t, r, 0, "10:3260, authentication")
	expectAbsent(t, r.Stderr, "better one")
	servers[0].process.Kill()
	expect(t, h.Run(argv...), 0, "not this host's own", "11:3260, authentication")
}
