package main

import (
	"context"
	"fmt"
	"io"

	"github.com/iscsiboot/iscsiboot/boot"
	"github.com/iscsiboot/iscsiboot/rootpath"
)

type candidateJSON struct {
	pathJSON
	Source string `json:"source"`
}

type resolveResult struct {
	Initiator  rootpath.Name    `json:"initiator"`
	Candidates []candidateJSON  `json:"candidates"`
	Timings    map[string]int64 `json:"timings_ms"`

	resolution *boot.Resolution
}

func newResolveResult(r *boot.Resolution) resolveResult {
	out := resolveResult{Initiator: r.Initiator, Timings: map[string]int64{}, resolution: r}
	for _, c := range r.Candidates {
		out.Candidates = append(out.Candidates, candidateJSON{newPathJSON(c.Path), c.Source})
	}
	for stage, d := range r.Timings {
		out.Timings[stage] = d.Milliseconds()
	}
	return out
}

func runResolve(ctx context.Context, in *invocation) (result, error) {
	resolution, err := boot.Resolve(ctx, in.config)
	if err != nil {
		return nil, err
	}
	return newResolveResult(resolution), nil
}

func (r resolveResult) text(w io.Writer) {
	rows := [][]string{{"#", "TARGET", "PORTAL", "LUN", "SOURCE"}}
	for i, c := range r.resolution.Candidates {
		lun := c.LUN.Short()
		if c.LUNField == "" {
			lun = "-"
		}
		rows = append(rows, []string{fmt.Sprint(i + 1), string(c.Target), c.Portal.String(), lun, c.Source})
	}
	table(w, "", rows)
}
