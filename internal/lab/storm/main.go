// Command storm powers on a rack of hosts at once, against dnsmasq and
// iscsiboot-slpd, and times queries against many targets. docs/slp.md has the method.
package main

import (
	"flag"
	"fmt"
	"os"
	"slices"
	"time"

	"github.com/iscsiboot/iscsiboot/internal/lab"
	"github.com/iscsiboot/iscsiboot/internal/progress"
)

const (
	maxHosts = 240 // the pool
	// maxGrowth is by how much packets per host, and query time, may grow with size.
	maxGrowth = 1.5
)

func main() {
	small := flag.Int("small", 25, "hosts in the rack that is compared with")
	large := flag.Int("hosts", 200, "hosts in the large rack")
	loss := flag.Int("loss", 20, "percentage of frames lost each way in the second pair of runs")
	flag.Parse()
	if *small < 1 || *large < *small || *large > maxHosts || *loss < 1 || *loss > 50 {
		fmt.Fprintf(os.Stderr, "storm: 1 <= -small <= -hosts <= %d, and -loss is from 1 to 50\n", maxHosts)
		os.Exit(2)
	}
	lab.Main(lab.Program("storm", os.Stderr, func(t lab.T) {
		var faults []string
		fmt.Println("| Hosts | Loss | Median | Slowest | Packets per host | Of those, DHCP | SLP |\n|---|---|---|---|---|---|---|")
		for _, percent := range []int{0, *loss} {
			var perHost []float64
			for _, hosts := range []int{*small, *large} {
				var r result
				// A program of its own, so that one rack is gone before the next.
				if lab.Program("storm", os.Stderr, func(t lab.T) { r = powerOn(t, hosts, percent) }).Run() != 0 {
					t.Fatalf("storm: %d hosts with %d%% loss failed", hosts, percent)
				}
				perHost = append(perHost, r.dhcp+r.slp+r.arp)
				fmt.Printf("| %d | %d%% | %s | %s | %.1f | %.1f | %.1f |\n", hosts, percent,
					progress.Duration(median(r.times)), progress.Duration(slices.Max(r.times)), r.dhcp+r.slp+r.arp, r.dhcp, r.slp)
			}
			if perHost[1] > maxGrowth*perHost[0] {
				faults = append(faults, fmt.Sprintf("with %d%% loss, packets per host grew from %.1f to %.1f", percent, perHost[0], perHost[1]))
			}
		}
		times := timeQueries(t, 1000, 10000)
		fmt.Printf("\nMedian query time: %d µs with 1,000 targets, %d µs with 10,000\n", times[0].Microseconds(), times[1].Microseconds())
		if float64(times[1]) > maxGrowth*float64(times[0]) {
			faults = append(faults, "query time grew with the number of targets")
		}
		if len(faults) > 0 {
			t.Fatalf("storm: %q", faults)
		}
	}))
}

func median(times []time.Duration) time.Duration {
	return slices.Sorted(slices.Values(times))[len(times)/2]
}

func check(t lab.T, err error) {
	if err != nil {
		t.Fatalf("storm: %v", err)
	}
}
