package boot

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/iscsiboot/iscsiboot/internal/iscsi"
	"github.com/iscsiboot/iscsiboot/internal/kernel"
	"github.com/iscsiboot/iscsiboot/internal/samedisk"
)

// unserved is the error for a portal that takes the login, and then no I/O.
type unserved struct{ error }

// untilServed calls try, and again without each portal that turns out to serve
// no I/O. try returns the one at which it logged in.
func untilServed(portals []Candidate, try func([]Candidate) (Candidate, error)) error {
	var errs []error
	for {
		used, err := try(portals)
		if err == nil {
			return nil
		}
		errs = append(errs, err)
		portals = slices.DeleteFunc(slices.Clone(portals), func(c Candidate) bool { return c == used })
		if len(portals) == 0 || !errors.As(err, new(unserved)) {
			return summarise(errs)
		}
	}
}

// requireService looks at n disks until one would do for a root. choice says that
// there are other portals, at which a write-protected disk may be writable.
func (r *run) requireService(c connection, n int, choice bool, look func(int) (samedisk.Disk, error)) error {
	var failure error
	for i := range n {
		now, err := look(i)
		if err != nil {
			return passing(stageDisk, exitKernel, "%s at %v: %w", c.session.Target, c.session.Portal, err)
		}
		// The judgement of a reconnect, against the disk that the boot asks for.
		wanted := now
		wanted.ReadOnly = !r.settings.ReadWrite || !choice
		verdict := samedisk.Judge(samedisk.Case{Was: wanted, Now: now})
		if !verdict.Action.Blocks() {
			if now.ReadOnly && r.settings.ReadWrite {
				r.report.note("warning: LUN %s is write-protected, although rw is set", nameLUN(now.LUN))
			}
			return nil
		} else if failure == nil {
			failure = passing(stageDisk, exitKernel, "%w", unserved{fmt.Errorf("LUN %s of %s is at %v, but %s; see the target's state, or name its active portal",
				nameLUN(now.LUN), c.session.Target, c.session.Portal, verdict.Reason)})
		}
	}
	return failure
}

// meetDisks makes sure that a new session serves I/O, and notes what is on its
// disks before anyone can use them. A further path may well be a standby.
func (p *path) meetDisks(ctx context.Context, e entrant, choice bool) error {
	ctx, cancel := context.WithTimeout(ctx, diskPatience)
	defer cancel()
	ctx, cancel = e.kernel.WhileUp(ctx)
	defer cancel()
	info, _ := kernel.Describe(e.kernel.ID)
	others := slices.DeleteFunc(info.Disks(), func(u kernel.Unit) bool { return !slices.Contains(p.devices, u.Device) })
	if p.first == nil {
		roots := slices.DeleteFunc(slices.Clone(others), func(u kernel.Unit) bool { return p.device != "" && u.Device != p.device })
		if err := p.requireService(e.connection, len(roots), choice, func(i int) (samedisk.Disk, error) {
			others = slices.DeleteFunc(others, func(u kernel.Unit) bool { return u.LUN == roots[i].LUN })
			return p.kept.Meet(ctx, roots[i])
		}); err != nil {
			return err
		}
	}
	ctx, cancel = context.WithTimeout(ctx, otherDisksPatience)
	defer cancel()
	for _, u := range others {
		if p.settings.Supervise && ctx.Err() == nil && u.Identity().Anonymous() {
			_, _ = p.kept.Meet(ctx, u) // the supervisor reads those that are left
		}
	}
	return nil
}

// checkTwin keeps a further path from showing another disk as the first path's.
func (p *path) checkTwin(ctx context.Context, req loginRequest) error {
	c := p.portals[0]
	if p.first == nil || !p.record.Multipath || !c.Target.Equal(p.first.record.Target) {
		return nil
	}
	conn, err := p.login(ctx, req, c, randomISID)
	if err != nil {
		return err
	}
	client := iscsi.NewClient(conn.Conn, conn.session)
	defer p.logout(ctx, client)
	if err := p.first.kept.CheckTwin(ctx, client, conn.session.Portal.String()); err != nil {
		return passing(stageDisk, exitKernel, "%w", err)
	}
	return nil
}
