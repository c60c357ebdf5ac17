// Command bench boots iscsiboot and its peers in turn, with the same kernel,
// modules, root and servers, and prints how they compare. docs/performance.md
// has the method.
package main

import (
	"flag"
	"os"

	"github.com/iscsiboot/iscsiboot/internal/lab"
)

const (
	initiator = "iqn.2026-01.com.example:host"
	target    = "iqn.2026-01.com.example:root"
	rootPath  = "iscsi:192.0.2.1:::1:" + target
)

func main() {
	rounds := flag.Int("rounds", 5, "measurements of each contestant; five times as many of the short boots")
	only := flag.String("only", "", "run just the boots whose name starts with this; \"session\" for no boots")
	chart := flag.String("chart", "docs/boot-times.svg", "where to draw the boot times; only after a whole run")
	flag.Parse()
	lab.Main(lab.Program("bench", os.Stderr, func(t lab.T) {
		if *only != "session" {
			times := measureBoots(t, *rounds, *only)
			if *only == "" {
				if err := os.WriteFile(*chart, drawChart(times, ours, busybox, dracutOurs, initramfsTools, dracutStock), 0o644); err != nil {
					t.Fatalf("%v", err)
				}
			}
		}
		if *only == "" || *only == "session" {
			measureSessions(t, *rounds)
		}
	}))
}
