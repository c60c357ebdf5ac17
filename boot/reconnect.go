package boot

import (
	"context"
	"errors"
	"net"
	"time"

	"github.com/iscsiboot/iscsiboot/internal/iscsi"
	"github.com/iscsiboot/iscsiboot/internal/kernel"
	"github.com/iscsiboot/iscsiboot/internal/scsi"
	"github.com/iscsiboot/iscsiboot/internal/supervisor"
	"github.com/iscsiboot/iscsiboot/rootpath"
)

// reconnect makes one try at a new connection for a stopped session. I/O resumes
// only at a portal that has just shown the same disks.
func (p *path) reconnect(ctx context.Context, s *kernel.Session, req loginRequest) (rootpath.Portal, error) {
	info, err := kernel.Describe(s.ID)
	if err != nil {
		return rootpath.Portal{}, passing(stageKernel, exitKernel, "%w", err)
	}
	// With the session's own ISID, the look at the disks also clears away the
	// dead session, which a target that allows just one would wait for. Racing
	// portals would displace each other with it.
	isid := randomISID
	if len(p.portals) == 1 {
		isid = func() (iscsi.ISID, error) { return s.ISID(), nil }
	}
	checked, err := race(ctx, len(p.portals), func(ctx context.Context, i int) (connection, error) {
		return p.verify(ctx, req, p.portals[i], isid, info.Units)
	}, func(connection) {})
	if err != nil {
		return rootpath.Portal{}, err
	}

	// The kernel's CmdSN cannot be read, so this login goes through the kernel.
	c := checked.candidate
	c.Portal = checked.address()
	cfg := p.loginConfig(info.Initiator, c)
	cfg.Target = checked.session.Target
	if patience := p.patience(ctx, req.lastResort); patience > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, patience)
		defer cancel()
	}
	t, login, err := iscsi.Connect(ctx, c.Portal, cfg, func(ctx context.Context, portal rootpath.Portal) (*rebound, iscsi.ISID, error) {
		if portal != c.Portal {
			next := c
			next.Portal = portal
			redirected, err := p.verify(ctx, req, next, randomISID, info.Units)
			if err != nil {
				return nil, iscsi.ISID{}, err
			}
			portal = redirected.address()
		}
		t, err := p.rebind(ctx, s, req, portal, c.Netdev)
		return t, s.ISID(), err
	})
	if err != nil {
		return rootpath.Portal{}, loginError(req.initiator, c, err)
	}
	login.Persistent = checked.persistent()
	if err := p.start(s, login, c); err != nil {
		_ = t.Close()
		return rootpath.Portal{}, passing(stageKernel, exitKernel, "%w", err)
	}
	_ = t.Transport.Close()
	p.prefer(checked.candidate, login.Persistent)
	return login.Portal, nil
}

// rebound is a session with a socket on which it has yet to log in.
type rebound struct {
	*kernel.Transport
	stop func() error
}

// Close takes the socket away again.
func (t *rebound) Close() error { return errors.Join(t.Transport.Close(), t.stop()) }

func (p *path) rebind(ctx context.Context, s *kernel.Session, req loginRequest, portal rootpath.Portal, netdev string) (*rebound, error) {
	socket, err := p.dialWithin(ctx, req.dialPatience, portal, netdev)
	if err != nil {
		return nil, err
	}
	defer socket.Close()
	if p.record.Adopted() && !supervisor.IscsidWaits() {
		return nil, errors.New("iscsid has started, and takes over")
	}
	t, err := s.Transport()
	if err != nil {
		return nil, err
	}
	r := &rebound{t, func() error {
		if p.record.Adopted() && !supervisor.IscsidWaits() {
			return nil // the socket may be iscsid's by now
		}
		return s.Stop()
	}}
	if err := p.bind(s, socket); err != nil {
		_ = r.Close()
		return nil, err
	}
	return r, nil
}

// verify logs in from user space and compares the disks with those that the
// kernel knows. The connection that it returns is closed.
func (p *path) verify(ctx context.Context, req loginRequest, c Candidate, isid func() (iscsi.ISID, error), known []kernel.Unit) (connection, error) {
	conn, err := p.login(ctx, req, c, isid)
	if err != nil {
		return connection{}, err
	}
	client := iscsi.NewClient(conn.Conn, conn.session)
	defer p.logout(ctx, client)
	reported, err := scsi.LUNs(ctx, client)
	if err != nil {
		return connection{}, passing(stageDisk, exitKernel, "%s at %v: %w", c.Target, c.Portal, err)
	}
	for _, was := range known {
		if was.Device == "" {
			continue
		}
		now, present := scsi.Unit{}, false
		if reported[was.LUN] {
			if now, present, err = scsi.Describe(ctx, client, was.LUN); err != nil {
				return connection{}, passing(stageDisk, exitKernel, "%s at %v: %w", c.Target, c.Portal, err)
			}
		}
		lun := nameLUN(was.LUN)
		switch difference := was.Identity().Differs(now); {
		case present && difference != "":
			return connection{}, final(stageDisk, exitKernel, "WRONG DISK: LUN %s of %s at %v is not the disk that was %s: %s; I/O stays blocked until that disk is back",
				lun, c.Target, conn.session.Portal, was.Device, difference)
		case !present && p.needs(ctx, was):
			return connection{}, final(stageDisk, exitKernel, "LUN %s of %s, which was %s, is missing at %v; I/O stays blocked until it is back",
				lun, c.Target, was.Device, conn.session.Portal)
		}
	}
	return conn, nil
}

// needs reports whether I/O would fail for want of u. A LUN that nobody uses
// may be taken away without holding up the rest.
func (p *path) needs(ctx context.Context, u kernel.Unit) bool {
	ctx, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	return p.lun != nil && *p.lun == u.LUN || u.Claimed(ctx)
}

// address is where the connection went, after DNS and redirects.
func (c connection) address() rootpath.Portal {
	if c.proxied {
		return c.session.Portal
	}
	remote := c.Socket.RemoteAddr().(*net.TCPAddr).AddrPort()
	return rootpath.Portal{Host: remote.Addr().Unmap().String(), Port: remote.Port()}
}

// persistent is where the next login should start: an address if possible,
// since getting the root disk back should not depend on DNS.
func (c connection) persistent() rootpath.Portal {
	if c.session.Persistent == c.session.Portal {
		return c.address()
	}
	return c.session.Persistent
}
