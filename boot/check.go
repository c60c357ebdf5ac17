package boot

import (
	"context"

	"github.com/iscsiboot/iscsiboot/internal/session"
	"github.com/iscsiboot/iscsiboot/rootpath"
)

// Report is what a dry run found.
type Report struct {
	Resolution
	// Target and Portal accepted the login. Alias is the target's description
	// of itself.
	Target rootpath.Name
	Portal rootpath.Portal
	Alias  string
	// Authentication is "none", or such as "mutual CHAP (SHA256)".
	Authentication string
	// Parameters are the negotiated keys of RFC 7143 section 13 with their
	// values. MaxXmitDataSegmentLength stands for the target's own limit.
	Parameters map[string]string
	Units      []Unit
}

// Unit is a logical unit of a target.
type Unit struct {
	LUN rootpath.LUN
	// Type is "disk", "controller", "cdrom" and so on.
	Type                  string
	Bytes                 uint64
	Vendor, Model, Serial string
	// Boot marks the disk that the root path names.
	Boot bool
}

// Check does what [Attach] would, but in user space: it logs in, lists the
// logical units and logs out. It needs no kernel initiator, and never displaces
// a live session. The error is an [*stage.Error]; if only the choice of LUN failed,
// the report is returned with it.
func Check(ctx context.Context, cfg Config) (*Report, error) {
	r, ctx, err := start(ctx, cfg)
	if err != nil {
		return nil, public(err)
	}
	defer r.close()
	var seen *session.Inspection
	var tried resolved
	_, err = r.retry(ctx, r.resolve, func(ctx context.Context, found resolved) (err error) {
		tried = found
		seen, err = session.Inspect(ctx, r.sessions, found.Targets)
		return err
	})
	if seen == nil {
		return nil, public(err)
	}
	s := seen.Session
	report := &Report{Resolution: r.resolution(tried), Target: s.Target, Portal: s.Portal, Alias: s.Alias, Authentication: s.Auth(), Parameters: s.Params.Keys()}
	for _, u := range seen.Units {
		report.Units = append(report.Units, Unit{u.LUN, u.Type.String(), u.Bytes, u.Vendor, u.Model, u.Serial, seen.Boot != nil && u.LUN == seen.Boot.LUN})
	}
	return report, public(err)
}
