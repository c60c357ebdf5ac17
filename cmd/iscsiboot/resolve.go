package main

import (
	"context"
	"fmt"
	"io"

	"github.com/iscsiboot/iscsiboot/boot"
	"github.com/iscsiboot/iscsiboot/discovery"
	"github.com/iscsiboot/iscsiboot/rootpath"
)

type candidateJSON struct {
	pathJSON
	Source string `json:"source"`
	// The rest is only for what SLP or iSNS supplied.
	OfferedBy   []originJSON `json:"offered_by,omitempty"`
	PortalGroup *uint16      `json:"portal_group,omitempty"`
	Alias       string       `json:"alias,omitempty"`
}

type originJSON struct {
	Source string `json:"source"`
	Agent  string `json:"agent"`
}

// describe adds what discovery said of the candidate.
func (c *candidateJSON) describe(discovered []discovery.Candidate) {
	for i := range discovered {
		if d := &discovered[i]; d.Target == c.Target && d.Portal.Host == c.Host && d.Portal.Port == c.Port {
			c.PortalGroup, c.Alias = d.PortalGroup, d.Alias
			for _, o := range append([]discovery.Origin{d.Origin}, d.Others...) {
				c.OfferedBy = append(c.OfferedBy, originJSON{o.Source, o.Agent.String()})
			}
			return
		}
	}
}

// details returns the cells about discovery.
func (c *candidateJSON) details() []string {
	cells := []string{"-", "-", c.Alias}
	for i, o := range c.OfferedBy {
		if i == 0 {
			cells[0] = o.Agent
		} else if o.Source == c.Source {
			cells[0] += ", " + o.Agent
		} else {
			cells[0] += ", " + o.Agent + " (" + o.Source + ")"
		}
	}
	if c.PortalGroup != nil {
		cells[1] = fmt.Sprint(*c.PortalGroup)
	}
	return cells
}

type resolveResult struct {
	Initiator  rootpath.Name    `json:"initiator"`
	Candidates []candidateJSON  `json:"candidates"`
	Timings    map[string]int64 `json:"timings_ms"`

	resolution *boot.Resolution
}

func newResolveResult(r *boot.Resolution) resolveResult {
	out := resolveResult{Initiator: r.Initiator, Timings: map[string]int64{}, resolution: r}
	for i, c := range r.Candidates {
		out.Candidates = append(out.Candidates, candidateJSON{pathJSON: newPathJSON(c.Path), Source: c.Source})
		out.Candidates[i].describe(r.Discovered)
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
	detailed := len(r.resolution.Discovered) > 0
	if detailed {
		rows[0] = append(rows[0], "OFFERED BY", "GROUP", "ALIAS")
	}
	for i, c := range r.resolution.Candidates {
		lun := c.LUN.Short()
		if c.LUNField == "" {
			lun = "-"
		}
		row := []string{fmt.Sprint(i + 1), string(c.Target), c.Portal.String(), lun, c.Source}
		if detailed {
			row = append(row, r.Candidates[i].details()...)
		}
		rows = append(rows, row)
	}
	table(w, "", rows)
}
