package boot

import (
	"context"
	"errors"
	"net"
	"slices"
	"time"

	"github.com/iscsiboot/iscsiboot/internal/iscsi"
	"github.com/iscsiboot/iscsiboot/internal/kernel"
	"github.com/iscsiboot/iscsiboot/internal/progress"
	"github.com/iscsiboot/iscsiboot/internal/scsi"
)

const (
	// diskPatience ends a try whose target went quiet after the login. sd
	// itself waits 100 seconds for a disk to spin up.
	diskPatience = 2 * time.Minute
	// otherDisksPatience keeps a sick LUN that is not ours from holding up a boot.
	otherDisksPatience = 3 * time.Second
)

// entrant is a login in a race. Each has a kernel session of its own, because
// two logins with one ISID would displace each other.
type entrant struct {
	connection
	kernel *kernel.Session
}

// establish races the portals of one target and hands the winner to the kernel.
func (a *attacher) establish(ctx context.Context, k *kernel.Initiator, req loginRequest, portals []Candidate) (*kernel.Session, Candidate, error) {
	tuning := a.settings.Login.Tuning
	discard := func(e entrant) {
		if e.Conn != nil {
			_ = e.Close()
		}
		if e.kernel != nil {
			if err := e.kernel.Destroy(); err != nil {
				a.log.Infof("warning: %v", err)
			}
		}
	}
	a.report.enter(stageLogin, "%s", describe(portals))
	won, err := race(ctx, len(portals), func(ctx context.Context, i int) (e entrant, err error) {
		// Made only once the portal answers, so that waiting for a server
		// leaves the kernel alone.
		e.connection, err = a.login(ctx, req, portals[i], func() (_ iscsi.ISID, err error) {
			if e.kernel == nil {
				if e.kernel, err = k.Create(tuning); err != nil {
					return iscsi.ISID{}, final(stageKernel, exitKernel, "%w", err)
				}
			}
			return e.kernel.ISID(), nil
		})
		if err != nil {
			a.log.Debugf("%v", err)
			discard(e)
		}
		return e, err
	}, discard)
	if err != nil {
		return nil, Candidate{}, err
	}
	a.loggedIn(won.connection)

	a.report.enter(stageKernel, "the kernel to take session %d", won.kernel.ID)
	if won.session.Persistent == won.session.Portal {
		// iscsid should not need DNS to get the root disk back.
		won.session.Persistent.Host = won.Socket.RemoteAddr().(*net.TCPAddr).AddrPort().Addr().Unmap().String()
	}
	if err = won.kernel.Bind(won.Socket); err == nil {
		err = won.kernel.Start(won.session, won.candidate.Credentials, tuning)
	}
	if err != nil {
		discard(won)
		return nil, Candidate{}, passing(stageKernel, exitKernel, "%w", err)
	}
	_ = won.Close()
	a.report.done("iscsi_tcp runs session %d", won.kernel.ID)
	return won.kernel, won.candidate, nil
}

// abandon ends a session that turned out to be of no use.
func (a *attacher) abandon(ctx context.Context, s *kernel.Session) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), logoutPatience)
	defer cancel()
	if err := s.Logout(ctx); err != nil && !errors.Is(err, kernel.ErrNoLogout) {
		a.log.Infof("warning: %v", err)
	}
}

// findDisks scans a session and waits for its block devices.
func (a *attacher) findDisks(ctx context.Context, s *kernel.Session, c Candidate) error {
	a.report.enter(stageDisk, "the disks of %s", c.Target)
	ctx, cancel := context.WithTimeout(ctx, diskPatience)
	defer cancel()
	found, err := s.Scan(ctx)
	if err != nil {
		return passing(stageDisk, exitKernel, "%s: %w", c.Target, err)
	}
	units := make([]scsi.Unit, len(found))
	for i, u := range found {
		units[i] = u.Unit
	}
	chosen, err := a.pickDisk(c, units)
	if err != nil {
		return err
	}
	disk := Disk{Sessions: []int{s.ID}}
	if chosen != nil {
		if disk.Device, err = s.Await(ctx, chosen.LUN); err != nil {
			return passing(stageDisk, exitKernel, "%s: %w", c.Target, err)
		}
	}
	ctx, cancel = context.WithTimeout(ctx, otherDisksPatience)
	defer cancel()
	for _, u := range units {
		switch {
		case chosen != nil && u.LUN == chosen.LUN:
			disk.Devices = append(disk.Devices, disk.Device)
		case u.Type.IsDisk():
			if device, err := s.Await(ctx, u.LUN); err != nil {
				a.log.Infof("warning: %v", err)
			} else {
				disk.Devices = append(disk.Devices, device)
			}
		}
	}
	a.disk = disk
	info, _ := kernel.Describe(s.ID)
	if i := slices.IndexFunc(info.Units, func(u kernel.Unit) bool { return u.Device == disk.Device }); chosen != nil && i >= 0 {
		a.report.done("%s is LUN %s, %s", disk.Device, nameLUN(chosen.LUN), progress.Size(info.Units[i].Bytes))
	} else {
		a.report.done("%s: %v", count(len(disk.Devices), "disk"), disk.Devices)
	}
	return nil
}
