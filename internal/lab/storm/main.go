// Command storm powers on a rack of hosts at once, against dnsmasq and
// iscsiboot-slpd, and times queries against many targets. docs/performance.md has the method.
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
	// By how much packets per host and query time may differ with size, as they
	// do from one run to the next.
	packetNoise, timeNoise = 1.1, 1.5
)

func main() {
	small := flag.Int("small", 25, "hosts in a small rack")
	large := flag.Int("hosts", 200, "hosts in the large rack")
	loss := flag.Int("loss", 20, "percentage of frames lost each way in the second set of runs")
	flag.Parse()
	if *small < 1 || *large < *small || *large > maxHosts || *loss < 1 || *loss > 50 {
		fmt.Fprintf(os.Stderr, "storm: 1 <= -small <= -hosts <= %d, and -loss is from 1 to 50\n", maxHosts)
		os.Exit(2)
	}
	lab.Main(lab.Program("storm", os.Stderr, func(t lab.T) {
		var faults []string
		fmt.Println("| Racks | Hosts in each | Loss | Median | Slowest | Packets per host | Of those, DHCP | SLP |\n|---|---|---|---|---|---|---|---|")
		for _, percent := range []int{0, *loss} {
			var perHost []float64
			// A host that waits for the processor sends what its timers call for
			// meanwhile. So the large rack is held against as many hosts in small ones.
			for _, size := range [][2]int{{1, *small}, {*large / *small, *small}, {1, *large}} {
				racks, hosts := size[0], size[1]
				var r result
				// A program of its own, so that one rack is gone before the next.
				if lab.Program("storm", os.Stderr, func(t lab.T) { r = powerOn(t, racks, hosts, percent) }).Run() != 0 {
					t.Fatalf("storm: %d hosts with %d%% loss failed", hosts, percent)
				}
				perHost = append(perHost, r.dhcp+r.slp+r.arp)
				fmt.Printf("| %d | %d | %d%% | %s | %s | %.1f | %.1f | %.1f |\n", racks, hosts, percent,
					progress.Duration(median(r.times)), progress.Duration(slices.Max(r.times)), r.dhcp+r.slp+r.arp, r.dhcp, r.slp)
			}
			if perHost[2] > packetNoise*perHost[1] {
				faults = append(faults, fmt.Sprintf("with %d%% loss, packets per host grew from %.1f to %.1f", percent, perHost[1], perHost[2]))
			}
		}
		times := timeQueries(t, 1000, 10000)
		fmt.Printf("\nMedian query time: %d µs with 1,000 targets, %d µs with 10,000\n", times[0].Microseconds(), times[1].Microseconds())
		if float64(times[1]) > timeNoise*float64(times[0]) {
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
