// Command bench boots iscsiboot and its peers in turn, with the same kernel,
// modules, root and servers, and prints how they compare. docs/performance.md
// has the method.
package main

import (
	"flag"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/iscsiboot/iscsiboot/internal/lab"
)

const (
	initiator = "iqn.2026-01.com.example:host"
	target    = "iqn.2026-01.com.example:root"
	rootPath  = "iscsi:192.0.2.1:::1:" + target
)

// samples holds the measurements of each contestant.
type samples map[string][]float64

func (s samples) add(name string, value float64) { s[name] = append(s[name], value) }

func (s samples) median(name string) float64 {
	return slices.Sorted(slices.Values(s[name]))[len(s[name])/2]
}

// goal is a bound on the ratio of two medians.
type goal struct {
	ours, theirs string
	atMost       float64
	atLeast      float64
}

func main() {
	rounds := flag.Int("rounds", 5, "measurements of each contestant; thrice as many of the short boots")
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

// report prints Markdown tables, for the manual.
func report(unit string, s samples, names []string, goals ...goal) {
	fmt.Printf("\n| %s | Median | Spread |\n|---|---|---|\n", unit)
	for _, name := range names {
		if values := s[name]; len(values) > 0 {
			fmt.Printf("| %s | %.2f | %.2f to %.2f |\n", name, s.median(name), slices.Min(values), slices.Max(values))
		}
	}
	var rows strings.Builder
	for _, g := range goals {
		if len(s[g.ours]) == 0 || len(s[g.theirs]) == 0 {
			continue
		}
		ratio := s.median(g.ours) / s.median(g.theirs)
		bound, met := fmt.Sprint("at most ", g.atMost), ratio <= g.atMost
		if g.atLeast != 0 {
			bound, met = fmt.Sprint("at least ", g.atLeast), ratio >= g.atLeast
		}
		fmt.Fprintf(&rows, "| %s | %s | %.2f | %s | %s |\n", g.ours, g.theirs, ratio, bound, map[bool]string{true: "yes", false: "no"}[met])
	}
	if rows.Len() > 0 {
		fmt.Printf("\n| This | Over | Ratio | Goal | Met |\n|---|---|---|---|---|\n%s", &rows)
	}
}

func drawChart(s samples, names ...string) []byte {
	const width, left, barRoom, row = 720, 260, 400, 30
	var longest float64
	for _, name := range names {
		longest = max(longest, s.median(name))
	}
	height := row*len(names) + 45
	svg := fmt.Appendf(nil, `<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%d" font-family="sans-serif" font-size="14">
<rect width="100%%" height="100%%" fill="white"/>
<text x="10" y="22" font-weight="bold">Seconds from /init to the root's init, in an emulated guest (medians)</text>
`, width, height)
	for i, name := range names {
		y, length, colour := 36+i*row, s.median(name)/longest*barRoom, "#9aa5b1"
		if strings.Contains(name, "iscsiboot") {
			colour = "#1f6feb"
		}
		svg = fmt.Appendf(svg, `<text x="%d" y="%d" text-anchor="end">%s</text><rect x="%d" y="%d" width="%.0f" height="20" fill="%s"/><text x="%.0f" y="%[2]d">%.1[9]f</text>`+"\n",
			left-8, y+15, name, left, y, length, colour, left+length+6, s.median(name))
	}
	return append(svg, "</svg>\n"...)
}
