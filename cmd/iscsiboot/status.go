package main

import (
	"context"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/iscsiboot/iscsiboot/internal/network/renewal"
	"github.com/iscsiboot/iscsiboot/internal/progress"
	"github.com/iscsiboot/iscsiboot/internal/session/records"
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
	Ours bool `json:"ours"`
	// Supervisor is "iscsiboot", "iscsid" or "none", for a session of ours.
	Supervisor string `json:"supervisor,omitempty"`
	Reconnects int    `json:"reconnects"`
	// Portals are all that were known for the target when it was attached.
	Portals   []string `json:"portals,omitempty"`
	Multipath bool     `json:"multipath"`
	Problem   string   `json:"problem,omitempty"`
	// DownSeconds is absent while the session is up, and if no supervisor saw it go down.
	DownSeconds *int64 `json:"down_seconds,omitempty"`
	// Warnings are about outages that the session would not come through.
	Warnings []string   `json:"warnings,omitempty"`
	LUNs     []unitJSON `json:"luns"`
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

func newSessionsJSON(list []records.Session) []sessionJSON {
	out := []sessionJSON{}
	for _, s := range list {
		j := sessionJSON{ID: s.ID, Initiator: s.Initiator, Target: s.Target, Host: s.Portal.Host, Port: s.Portal.Port,
			PortalGroup: s.PortalGroup, State: s.State, Ours: s.Record != nil, LUNs: []unitJSON{}}
		if s.Record != nil {
			j.addRecord(s.Record)
		}
		_, maps := s.Mapped()
		for _, m := range maps {
			if !m.Queues {
				j.Warnings = append(j.Warnings, m.Warning())
			}
		}
		for _, u := range s.Units {
			j.LUNs = append(j.LUNs, unitJSON{lunJSON: newLUNJSON(u.LUN), Type: u.Type.String(), Bytes: u.Bytes, Device: u.Device})
		}
		out = append(out, j)
	}
	return out
}

func (j *sessionJSON) addRecord(r *records.Record) {
	j.Supervisor, j.Reconnects, j.Multipath, j.Problem = "none", r.Reconnects, r.Multipath, r.Problem
	if r.DownSince != 0 && j.State != "LOGGED_IN" {
		j.DownSeconds = new(records.Uptime() - r.DownSince)
	}
	if r.Adopted() {
		j.Supervisor = "iscsid"
	} else if r.Supervised() {
		j.Supervisor = "iscsiboot"
	} else {
		j.Warnings = []string{"nothing reconnects the session, and once it is down, I/O and even a power-off wait for it; iscsiboot attach starts a supervisor"}
	}
	for _, c := range r.Candidates {
		if path, err := rootpath.Parse(c.Path); err == nil && path.Target.Equal(r.Target) {
			j.Portals = append(j.Portals, path.Portal.String())
		}
	}
}

// row gives the columns LUN, LINUX, TYPE and SIZE.
func (u unitJSON) row() []string {
	size := "-"
	if u.Bytes > 0 {
		size = progress.Size(u.Bytes)
	}
	return []string{rootpath.LUNFromLinux(u.LinuxLUN).Short(), fmt.Sprint(u.LinuxLUN), u.Type, size}
}

func (j *sessionJSON) title() string {
	name := fmt.Sprint("session ", j.ID)
	if j.ID == 0 {
		name = "path"
	}
	return progress.Plain(fmt.Sprintf("%s to %s at %v", name, j.Target, rootpath.Portal{Host: j.Host, Port: j.Port}))
}

// condition says what the kernel's name for the state means.
func (j *sessionJSON) condition() string {
	effect := map[string]string{"FAILED": "its I/O waits", "FREE": "its I/O fails, or takes another path", "WAITING": "it has never been up"}[j.State]
	if effect == "" {
		return j.State
	} else if j.DownSeconds == nil {
		return fmt.Sprintf("down, and %s (%s)", effect, j.State)
	}
	return fmt.Sprintf("down for %v, and %s (%s)", time.Duration(*j.DownSeconds)*time.Second, effect, j.State)
}

type statusResult struct {
	Sessions []sessionJSON    `json:"sessions"`
	Leases   []renewal.Status `json:"leases"`
}

func runStatus(context.Context, *invocation) (result, error) {
	return statusResult{newSessionsJSON(records.List()), renewal.List()}, nil
}

func (r statusResult) text(w io.Writer) {
	if len(r.Sessions) == 0 {
		fmt.Fprintln(w, "no iSCSI session")
	}
	for _, s := range r.Sessions {
		fmt.Fprintf(w, "%s: %s\n", s.title(), s.condition())
		rows := [][]string{{"initiator", string(s.Initiator)}, {"supervisor", "unknown: another program made the session"}}
		if s.Ours {
			rows = append(rows[:1], []string{"supervisor", s.Supervisor}, []string{"reconnects", fmt.Sprint(s.Reconnects)},
				[]string{"portals", strings.Join(s.Portals, " ")})
		}
		if s.Problem != "" {
			rows = append(rows, []string{"problem", s.Problem})
		}
		for _, warning := range s.Warnings {
			rows = append(rows, []string{"warning", warning})
		}
		if table(w, "  ", rows); len(s.LUNs) == 0 {
			continue
		}
		rows = [][]string{{"LUN", "LINUX", "TYPE", "SIZE", "DEVICE"}}
		for _, u := range s.LUNs {
			rows = append(rows, append(u.row(), u.Device))
		}
		table(w, "  ", rows)
	}
	for _, l := range r.Leases {
		fmt.Fprintln(w, progress.Plain(fmt.Sprintf("lease of %s on %s, from %s", l.Address, l.Interface, l.Server)))
		rows := [][]string{{"kept by", l.Keeper}}
		if l.ExpiresIn != nil {
			rows = append(rows, []string{"renewal", fromNow(*l.RenewsIn)}, []string{"expiry", fromNow(*l.ExpiresIn)})
		}
		table(w, "  ", rows)
	}
}

func fromNow(seconds int64) string {
	if seconds < 0 {
		return fmt.Sprint(time.Duration(-seconds)*time.Second, " ago")
	}
	return fmt.Sprint("in ", time.Duration(seconds)*time.Second)
}
