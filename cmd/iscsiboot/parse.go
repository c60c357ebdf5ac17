package main

import (
	"context"
	"fmt"
	"io"

	"github.com/iscsiboot/iscsiboot/boot"
	"github.com/iscsiboot/iscsiboot/internal/stage"
	"github.com/iscsiboot/iscsiboot/rootpath"
)

// pathJSON is the fields of a root path.
type pathJSON struct {
	Host string `json:"host"`
	Port uint16 `json:"port"`
	lunJSON
	Target rootpath.Name `json:"target"`
}

type lunJSON struct {
	LUN      string `json:"lun"`
	LinuxLUN uint64 `json:"linux_lun"`
}

func newLUNJSON(lun rootpath.LUN) lunJSON { return lunJSON{lun.String(), lun.Linux()} }

func newPathJSON(p rootpath.Path) pathJSON {
	return pathJSON{p.Host, p.Port, newLUNJSON(p.LUN), p.Target}
}

type parseResult struct {
	pathJSON
	path rootpath.Path
}

func runParse(_ context.Context, in *invocation) (result, error) {
	path, err := rootpath.Parse(in.operands[0])
	if err != nil {
		return nil, &boot.Error{Stage: stage.Settings, ExitCode: stage.ExitSettings, Err: err}
	}
	return parseResult{newPathJSON(path), path}, nil
}

func (r parseResult) text(w io.Writer) {
	p := r.path
	server, target := p.Host, string(p.Target)
	switch {
	case server == "" && target == "":
		server, target = "blank", "blank: discovery finds what this host may boot from"
	case server == "":
		server = "blank: discovery finds the target's portals"
	case target == "":
		target = "blank: the server is asked with SendTargets, and must have one target"
	}
	lun := fmt.Sprintf("%v, which Linux calls LUN %d", p.LUN, p.LUN.Linux())
	if p.LUNField == "" {
		lun = "blank: LUN 0 or, if that is no disk, the target's only disk"
	}
	rows := [][]string{{"server", server}, {"port", fmt.Sprint(p.Port)}, {"LUN", lun}, {"target", target}}
	for _, row := range [][]string{
		{"CHAP user", p.Credentials.User}, {"target's CHAP user", p.Credentials.ReverseUser}, {"interface", p.Netdev},
	} {
		if row[1] != "" {
			rows = append(rows, row)
		}
	}
	if err := p.Target.Check(); err != nil && p.Target != "" {
		rows = append(rows, []string{"note", "the target name is accepted, though not standard: " + err.Error()})
	}
	table(w, "", rows)
}
