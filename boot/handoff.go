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
	"github.com/iscsiboot/iscsiboot/rootpath"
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

// establish makes the path's session and finds its disks, or leaves nothing.
func (p *path) establish(ctx context.Context, k *kernel.Initiator, req loginRequest) error {
	if err := p.checkTwin(ctx, req); err != nil {
		return err
	}
	return untilServed(p.portals, func(portals []Candidate) (Candidate, error) {
		iscsid := kernel.Iscsid()
		won, err := p.handOff(ctx, k, req, portals)
		if err != nil {
			return Candidate{}, err
		}
		if err = p.findDisks(ctx, won.kernel, won.candidate); err == nil {
			err = p.meetDisks(ctx, won, len(portals) > 1)
		}
		if err != nil {
			p.abandon(ctx, won.kernel)
			return won.candidate, err
		}
		p.record.Session, p.record.Iscsid = won.kernel.ID, iscsid
		if p.record.Portal = won.candidate.Portal.String(); p.record.Multipath {
			p.portals = []Candidate{won.candidate}
		}
		p.prefer(won.candidate, won.session.Persistent)
		return won.candidate, nil
	})
}

// handOff races the portals and gives the winner to the kernel.
func (p *path) handOff(ctx context.Context, k *kernel.Initiator, req loginRequest, portals []Candidate) (entrant, error) {
	discard := func(e entrant) {
		if e.Conn != nil {
			_ = e.Close()
		}
		if e.kernel != nil {
			if err := e.kernel.Destroy(); err != nil {
				p.log.Infof("warning: %v", err)
			}
		}
	}
	p.report.enter(stageLogin, "%s", describe(portals))
	won, err := race(ctx, len(portals), func(ctx context.Context, i int) (e entrant, err error) {
		// Made only once the portal answers, so that waiting for a server
		// leaves the kernel alone.
		e.connection, err = p.login(ctx, req, portals[i], func() (_ iscsi.ISID, err error) {
			if e.kernel == nil {
				if e.kernel, err = k.Create(p.kept.Tuning); err != nil {
					return iscsi.ISID{}, final(stageKernel, exitKernel, "%w", err)
				}
			}
			return e.kernel.ISID(), nil
		})
		if err != nil {
			p.log.Debugf("%v", err)
			discard(e)
		}
		return e, err
	}, discard)
	if err != nil {
		return entrant{}, err
	}
	p.loggedIn(won.connection)

	p.report.enter(stageKernel, "the kernel to take session %d", won.kernel.ID)
	won.session.Persistent = won.persistent()
	if err = won.kernel.Bind(won.Socket); err == nil {
		err = p.start(won.kernel, won.Socket, won.address(), won.session, won.candidate)
	}
	if err != nil {
		discard(won)
		return entrant{}, passing(stageKernel, exitKernel, "%w", err)
	}
	_ = won.Close()
	p.report.done("iscsi_tcp runs session %d", won.kernel.ID)
	return won, nil
}

func (p *path) start(s *kernel.Session, socket *net.TCPConn, address rootpath.Portal, login iscsi.Session, c Candidate) error {
	if p.record.Hidden {
		// iscsid would drop the connection and dial the target directly, for
		// ever. It passes over a session that has no target name.
		login.Target = ""
	}
	return p.kept.Start(s, socket, address, login, c.Credentials)
}

// abandon ends a session that turned out to be of no use.
func (p *path) abandon(ctx context.Context, s *kernel.Session) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), logoutPatience)
	defer cancel()
	p.kept.Release()
	if err := s.Logout(ctx); err != nil && !errors.Is(err, kernel.ErrNoLogout) {
		p.log.Infof("warning: %v", err)
	}
}

// findDisks scans a session and waits for its block devices.
func (p *path) findDisks(ctx context.Context, s *kernel.Session, c Candidate) error {
	p.report.enter(stageDisk, "the disks of %s", c.Target)
	ctx, cancel := context.WithTimeout(ctx, diskPatience)
	defer cancel()
	ctx, cancel = s.WhileUp(ctx)
	defer cancel()
	found, err := s.Scan(ctx)
	if err != nil {
		return passing(stageDisk, exitKernel, "%s: %w", c.Target, err)
	}
	units := scsiUnits(found)
	chosen, err := p.pickDisk(c, units)
	if err != nil {
		return err
	}
	p.kept.LUN, p.device, p.devices = nil, "", nil
	if chosen != nil {
		p.kept.LUN = &chosen.LUN
		if p.device, err = s.Await(ctx, chosen.LUN); err != nil {
			return passing(stageDisk, exitKernel, "%s: %w", c.Target, err)
		}
	}
	ctx, cancel = context.WithTimeout(ctx, otherDisksPatience)
	defer cancel()
	for _, u := range units {
		switch {
		case chosen != nil && u.LUN == chosen.LUN:
			p.devices = append(p.devices, p.device)
		case u.Type.IsDisk():
			if device, err := s.Await(ctx, u.LUN); err != nil {
				p.log.Infof("warning: %v", err)
			} else {
				p.devices = append(p.devices, device)
			}
		}
	}
	if p.record.Supervisor != "" && p.record.Session == 0 { // from then on the supervisor sees to it
		s.Persist(true)
	}
	info, _ := kernel.Describe(s.ID)
	if i := slices.IndexFunc(info.Units, func(u kernel.Unit) bool { return u.Device == p.device }); chosen != nil && i >= 0 {
		p.report.done("%s is LUN %s, %s", p.device, nameLUN(chosen.LUN), progress.Size(info.Units[i].Bytes))
	} else {
		p.report.done("%s: %v", count(len(p.devices), "disk"), p.devices)
	}
	return nil
}

func scsiUnits(found []kernel.Unit) []scsi.Unit {
	units := make([]scsi.Unit, len(found))
	for i, u := range found {
		units[i] = u.Unit
	}
	return units
}
