package main

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/iscsiboot/iscsiboot/internal/lab"
)

const portal = "192.0.2.1"

func initiator(i int) string { return fmt.Sprint("iqn.2026-01.com.example:host", i) }
func target(i int) string    { return fmt.Sprint("iqn.2026-01.com.example:root", i) }

func registrations(targets int) string {
	var text strings.Builder
	for i := range targets {
		text.WriteString(lab.Registration(portal, target(i), initiator(i)))
	}
	return text.String()
}

type result struct {
	times          []time.Duration
	dhcp, slp, arp float64 // frames that a host sent, on average
}

// lossRules drops frames of every kind, each way, at the server's interface.
const lossRules = `table netdev storm {
	chain in { type filter hook ingress device eth0 priority 0; numgen random mod 100 < %[1]d counter drop; }
	chain out { type filter hook egress device eth0 priority 0; numgen random mod 100 < %[1]d counter drop; }
}`

// rack is one network: its servers, and hosts that wait for power.
type rack struct {
	*lab.Lab
	server *lab.Host
	slpd   *lab.Process
	agents []*lab.Process
}

// newRack has its hosts wait for the end of the pipe gate.
func newRack(t lab.T, hosts, loss int, gate string) *rack {
	r := &rack{Lab: lab.New(t)}
	r.server = r.Host("server", portal)
	// Not Dnsmasq, which logs every option of every packet.
	lab.Need(t, "dnsmasq", "dnsmasq-base")
	dhcp := r.server.Start("dnsmasq", "--no-daemon", "--conf-file=/dev/null", "--port=0", "--no-ping", "--quiet-dhcp", "--log-facility=-",
		"--dhcp-leasefile=/run/leases", fmt.Sprintf("--dhcp-range=192.0.2.10,192.0.2.%d,1h", 9+maxHosts))
	dhcp.WaitLog("started, version")
	r.slpd = r.server.SLPD(registrations(hosts))
	// A real server does not queue for the processor behind all its clients.
	for _, p := range []*lab.Process{dhcp, r.slpd} {
		r.server.Must("sh", "-ec", `cd /proc/$0/task; renice -n -20 -p *`, fmt.Sprint(p.PID()))
	}
	if loss > 0 {
		lab.Need(t, "nft", "nftables")
		r.server.Must("nft", fmt.Sprintf(lossRules, loss))
	}
	for i := range hosts {
		agent := r.Host(fmt.Sprint("host", i), "").Start("sh", "-c", `exec <"$0"; echo waiting >&2; read -r _; exec "$@"`, gate,
			lab.Binary(t, "iscsiboot"), "resolve", "--json", "--cmdline", "", "--timeout", "120", "--initiator", initiator(i))
		agent.WaitLog("waiting")
		r.agents = append(r.agents, agent)
	}
	return r
}

// verify fails unless each host has found its own target and no other.
func (r *rack) verify(t lab.T, lossy bool) {
	for i, agent := range r.agents {
		var out struct {
			Candidates []struct{ Host, Target string }
		}
		end := agent.Wait()
		if json.Unmarshal([]byte(end.Stdout), &out) != nil || len(out.Candidates) != 1 || out.Candidates[0].Target != target(i) || out.Candidates[0].Host != portal {
			t.Fatalf("storm: host %d did not resolve to %s: %v", i, target(i), end)
		}
	}
	if log := r.slpd.Log(); strings.Contains(log, "warning") {
		t.Fatalf("storm: iscsiboot-slpd complained:\n%s", log)
	}
	if lossy && strings.Contains(r.server.Must("nft", "list", "ruleset"), "packets 0 ") {
		t.Fatalf("storm: nothing was lost in one direction")
	}
}

// powerOn starts the hosts of several separate racks at one moment.
func powerOn(t lab.T, count, hosts, loss int) (out result) {
	gate := filepath.Join(lab.New(t).Dir, "gate")
	check(t, syscall.Mkfifo(gate, 0o600))
	held, err := os.OpenFile(gate, os.O_RDWR, 0)
	check(t, err)
	racks := make([]*rack, count)
	var agents []*lab.Process
	for i := range racks {
		racks[i] = newRack(t, hosts, loss, gate)
		agents = append(agents, racks[i].agents...)
	}
	out.times = make([]time.Duration, len(agents))
	start := time.Now()
	check(t, held.Close())
	var running sync.WaitGroup
	for i, agent := range agents {
		running.Go(func() {
			agent.Wait()
			out.times[i] = time.Since(start)
		})
	}
	running.Wait()

	share := 1 / float64(len(agents))
	for _, r := range racks {
		r.verify(t, loss > 0)
		for _, protocols := range r.Net.Packets(fmt.Sprintf("eth.src != %s && !icmp && !icmpv6", r.server.NIC(0).MAC), "frame.protocols") {
			switch {
			case strings.Contains(protocols, "dhcp"):
				out.dhcp += share
			case strings.Contains(protocols, "srvloc"):
				out.slp += share
			case strings.Contains(protocols, "arp"):
				out.arp += share
			}
		}
	}
	return out
}
