package main

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/iscsiboot/iscsiboot/boot"
	"github.com/iscsiboot/iscsiboot/internal/progress"
	"github.com/iscsiboot/iscsiboot/internal/sessions"
	"github.com/iscsiboot/iscsiboot/rootpath"
)

type sessionJSON struct {
	ID          int           `json:"id"`
	Initiator   rootpath.Name `json:"initiator"`
	Target      rootpath.Name `json:"target"`
	Host        string        `json:"host"`
	Port        uint16        `json:"port"`
	PortalGroup int           `json:"portal_group"`
	State       string        `json:"state"`
	// Ours is false for a session that another program made.
	Ours bool       `json:"ours"`
	LUNs []unitJSON `json:"luns"`
}

type unitJSON struct {
	lunJSON
	Type   string `json:"type"`
	Bytes  uint64 `json:"bytes"`
	Device string `json:"device,omitempty"`
	Vendor string `json:"vendor,omitempty"`
	Model  string `json:"model,omitempty"`
	Serial string `json:"serial,omitempty"`
	Boot   bool   `json:"boot,omitempty"`
}

func newSessionsJSON(list []sessions.Session) []sessionJSON {
	out := []sessionJSON{}
	for _, s := range list {
		j := sessionJSON{ID: s.ID, Initiator: s.Initiator, Target: s.Target, Host: s.Portal.Host, Port: s.Portal.Port,
			PortalGroup: s.PortalGroup, State: s.State, Ours: s.Record != nil, LUNs: []unitJSON{}}
		for _, u := range s.Units {
			j.LUNs = append(j.LUNs, unitJSON{lunJSON: newLUNJSON(u.LUN), Type: u.Type.String(), Bytes: u.Bytes, Device: u.Device})
		}
		out = append(out, j)
	}
	return out
}

// row gives the columns LUN, LINUX, TYPE and SIZE.
func (u unitJSON) row() []string {
	size := "-"
	if u.Bytes > 0 {
		size = progress.Size(u.Bytes)
	}
	return []string{rootpath.LUNFromLinux(u.LinuxLUN).Short(), fmt.Sprint(u.LinuxLUN), u.Type, size}
}

func (s sessionJSON) title() string {
	return progress.Plain(fmt.Sprintf("session %d to %s at %v", s.ID, s.Target, rootpath.Portal{Host: s.Host, Port: s.Port}))
}

type statusResult struct {
	Sessions []sessionJSON `json:"sessions"`
}

func runStatus(context.Context, *invocation) (result, error) {
	return statusResult{newSessionsJSON(sessions.List())}, nil
}

func (r statusResult) text(w io.Writer) {
	if len(r.Sessions) == 0 {
		fmt.Fprintln(w, "no iSCSI session")
	}
	for _, s := range r.Sessions {
		owner := ""
		if !s.Ours {
			owner = ", made by another program"
		}
		fmt.Fprintf(w, "%s: %s%s\n  as %s\n", s.title(), s.State, owner, progress.Plain(string(s.Initiator)))
		rows := [][]string{{"LUN", "LINUX", "TYPE", "SIZE", "DEVICE"}}
		for _, u := range s.LUNs {
			rows = append(rows, append(u.row(), u.Device))
		}
		table(w, "  ", rows)
	}
}

type detachResult struct {
	Detached []sessionJSON `json:"detached"`
}

func runDetach(ctx context.Context, in *invocation) (result, error) {
	which := ""
	if len(in.operands) > 0 {
		which = in.operands[0]
	}
	ended, err := sessions.Detach(ctx, which, in.config.Log)
	if errors.Is(err, sessions.ErrNoMatch) {
		return nil, err
	} else if err != nil {
		return nil, &boot.Error{Stage: "kernel", ExitCode: exitKernel, Err: err}
	}
	return detachResult{newSessionsJSON(ended)}, nil
}

func (r detachResult) text(w io.Writer) {
	if len(r.Detached) == 0 {
		fmt.Fprintln(w, "iscsiboot has no session")
	}
	for _, s := range r.Detached {
		fmt.Fprintln(w, "ended", s.title())
	}
}
