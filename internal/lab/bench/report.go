package main

import (
	"fmt"
	"slices"
	"strings"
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

// report prints Markdown tables, for the manual. A busy machine only ever makes
// a measurement worse, so it also compares the ones that best picks.
func report(unit string, best func([]float64) float64, s samples, names []string, goals ...goal) {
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
		fmt.Fprintf(&rows, "| %s | %s | %.2f | %s | %s | %.2f |\n", g.ours, g.theirs, ratio, bound, map[bool]string{true: "yes", false: "no"}[met],
			best(s[g.ours])/best(s[g.theirs]))
	}
	if rows.Len() > 0 {
		fmt.Printf("\n| This | Over | Ratio | Goal | Met | Best over best |\n|---|---|---|---|---|---|\n%s", &rows)
	}
}
