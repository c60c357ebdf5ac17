package boot

import (
	"context"
	"slices"

	"github.com/iscsiboot/iscsiboot/internal/iscsi"
	"github.com/iscsiboot/iscsiboot/internal/samedisk"
	"github.com/iscsiboot/iscsiboot/internal/scsi"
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
// a live session. The error is an [*Error]; if only the choice of LUN failed,
// the report is returned with it.
func Check(ctx context.Context, cfg Config) (*Report, error) {
	r, ctx, err := start(ctx, cfg)
	if err != nil {
		return nil, err
	}
	defer r.close()
	var report *Report
	_, err = r.retry(ctx, r.resolve, func(ctx context.Context, resolution *Resolution) error {
		report = nil
		return r.eachTarget(ctx, resolution, func(req loginRequest, portals []Candidate) error {
			return untilServed(portals, func(portals []Candidate) (Candidate, error) {
				inspected, c, err := r.inspect(ctx, req, portals)
				if inspected != nil && (err == nil || report == nil) {
					report, inspected.Resolution = inspected, *resolution
				}
				return c, err
			})
		})
	})
	if report != nil {
		report.Timings = r.report.timings()
	}
	return report, err
}

func (r *run) inspect(ctx context.Context, req loginRequest, portals []Candidate) (*Report, Candidate, error) {
	r.report.enter(stageLogin, "%s", describe(portals))
	c, err := race(ctx, len(portals), func(ctx context.Context, i int) (connection, error) {
		return r.login(ctx, req, portals[i], randomISID)
	}, func(c connection) { _ = c.Close() })
	if err != nil {
		return nil, Candidate{}, err
	}
	r.loggedIn(c)
	s := c.session
	client := iscsi.NewClient(c.Conn, s)
	defer r.logout(ctx, client)

	r.report.enter(stageDisk, "the LUNs of %s", s.Target)
	units, err := scsi.Units(ctx, client)
	if err != nil {
		return nil, c.candidate, passing(stageDisk, exitKernel, "%s at %v: %w", s.Target, s.Portal, err)
	}
	chosen, err := r.pickDisk(c.candidate, units)
	report := &Report{Target: s.Target, Portal: s.Portal, Alias: s.Alias, Authentication: s.Auth(), Parameters: s.Params.Keys()}
	for _, u := range units {
		report.Units = append(report.Units, Unit{u.LUN, u.Type.String(), u.Bytes, u.Vendor, u.Model, u.Serial, chosen != nil && u.LUN == chosen.LUN})
	}
	if err == nil {
		disks := slices.DeleteFunc(slices.Clone(units), func(u scsi.Unit) bool { return !u.Type.IsDisk() || chosen != nil && u.LUN != chosen.LUN })
		err = r.requireService(c, len(disks), len(portals) > 1, func(i int) (samedisk.Disk, error) { return samedisk.Try(ctx, client, disks[i]) })
	}
	if chosen != nil && err == nil {
		r.report.done("%s; a boot would use LUN %s", count(len(units), "LUN"), nameLUN(chosen.LUN))
	} else if err == nil {
		r.report.done("%s", count(len(units), "LUN"))
	}
	return report, c.candidate, err
}
