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
		if len(s[g.ours]) > 0 && len(s[g.theirs]) > 0 {
			ratio := s.median(g.ours) / s.median(g.theirs)
			fmt.Fprintf(&rows, "| %s | %s | %.2f | %.4g | %s |\n", g.ours, g.theirs, ratio, g.atMost, map[bool]string{true: "yes", false: "no"}[ratio <= g.atMost])
		}
	}
	if rows.Len() > 0 {
		fmt.Printf("\n| This | Over | Ratio | Goal, at most | Met |\n|---|---|---|---|---|\n%s", &rows)
	}
}
