package boot

import (
	"context"
	"errors"
	"net"

	"github.com/iscsiboot/iscsiboot/internal/iscsi"
	"github.com/iscsiboot/iscsiboot/internal/kernel"
	"github.com/iscsiboot/iscsiboot/internal/scsi"
	"github.com/iscsiboot/iscsiboot/internal/supervisor"
	"github.com/iscsiboot/iscsiboot/rootpath"
)

// inspection is a session in user space at a portal that has shown the same disks.
type inspection struct {
	connection
	client *iscsi.Client
	plan   supervisor.Plan
}

// reconnect makes one try at a new connection for a stopped session. I/O resumes
// only at a portal that has just shown the same disks, and only if no older write
// can overtake it there.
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
	first, err := race(ctx, len(p.portals), func(ctx context.Context, i int) (inspection, error) {
		return p.verify(ctx, req, p.portals[i], isid)
	}, func(lost inspection) { p.logout(ctx, lost.client) })
	if err != nil {
		return rootpath.Portal{}, err
	}

	// The kernel's CmdSN cannot be read, so this login goes through the kernel.
	c := first.candidate
	c.Portal = first.address()
	cfg := p.loginConfig(info.Initiator, c)
	cfg.Target = first.session.Target
	if patience := p.patience(ctx, req.lastResort); patience > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, patience)
		defer cancel()
	}
	seen, fresh := first, true
	t, login, err := iscsi.Connect(ctx, c.Portal, cfg, func(ctx context.Context, portal rootpath.Portal) (_ *rebound, _ iscsi.ISID, err error) {
		if !fresh { // a redirect or a quirk has cost the first connection
			next := c
			next.Portal = portal
			if seen, err = p.verify(ctx, req, next, isid); err != nil {
				return nil, iscsi.ISID{}, err
			}
		}
		fresh = false
		socket, err := p.dialBeside(ctx, req, seen, p.probe(cfg, s.ISID(), c.Netdev))
		if err != nil {
			return nil, iscsi.ISID{}, err
		}
		t, err := p.rebind(s, socket)
		return t, s.ISID(), err
	})
	if err != nil {
		return rootpath.Portal{}, loginError(req.initiator, c, err)
	}
	login.Persistent = first.persistent()
	if err = p.kept.Prepare(ctx, seen.plan); err == nil {
		err = p.start(s, t.socket, seen.address(), login, c)
	}
	if err != nil {
		_ = t.Close()
		return rootpath.Portal{}, passing(stageKernel, exitKernel, "%w", err)
	}
	_, _ = t.Transport.Close(), t.socket.Close()
	p.kept.Resumed(seen.plan)
	p.prefer(first.candidate, login.Persistent)
	return login.Portal, nil
}

// verify logs in from user space, and has the disks judged.
func (p *path) verify(ctx context.Context, req loginRequest, c Candidate, isid func() (iscsi.ISID, error)) (inspection, error) {
	conn, err := p.login(ctx, req, c, isid)
	if err != nil {
		return inspection{}, err
	}
	seen := inspection{connection: conn, client: iscsi.NewClient(conn.Conn, conn.session)}
	if seen.plan, err = p.kept.Check(ctx, seen.client, conn.session.Portal.String()); err != nil {
		p.logout(ctx, seen.client)
		failure := passing(stageDisk, exitKernel, "%w", err)
		// Final, so that it outranks what the other portals merely failed at.
		failure.final = errors.As(err, new(*supervisor.Blocked))
		return inspection{}, failure
	}
	return seen, nil
}

// dialBeside ends an inspection, and returns a new connection to the very server
// that it saw. One that restarted in between could have other disks, so the old
// connection has to answer once more after the new one is made.
func (p *path) dialBeside(ctx context.Context, req loginRequest, seen inspection, probe supervisor.Probe) (*net.TCPConn, error) {
	defer p.logout(ctx, seen.client)
	if err := p.kept.MayMove(ctx, seen.address(), seen.session.PortalGroup, probe); err != nil {
		return nil, passing(stageLogin, exitLogin, "%w", err)
	}
	socket, err := p.dialWithin(ctx, req.dialPatience, seen.address(), seen.candidate.Netdev)
	if err != nil {
		return nil, err
	}
	if _, err := scsi.LUNs(ctx, seen.client); err != nil {
		_ = socket.Close()
		return nil, err
	}
	return socket, nil
}

// rebound is a session with a socket on which it has yet to log in.
type rebound struct {
	*kernel.Transport
	socket *net.TCPConn
	stop   func() error
}

// Close takes the socket away again.
func (t *rebound) Close() error { return errors.Join(t.Transport.Close(), t.socket.Close(), t.stop()) }

// rebind closes the socket if it fails.
func (p *path) rebind(s *kernel.Session, socket *net.TCPConn) (*rebound, error) {
	iscsids := func() bool { return p.record.Adopted() && !supervisor.IscsidWaits() }
	if iscsids() {
		return nil, errors.Join(errors.New("iscsid has started, and takes over"), socket.Close())
	}
	t, err := s.Transport()
	if err != nil {
		return nil, errors.Join(err, socket.Close())
	}
	r := &rebound{t, socket, func() error {
		if iscsids() {
			return nil // the socket may be iscsid's by now
		}
		return s.Stop()
	}}
	if err := s.Bind(socket); err != nil {
		_ = r.Close()
		return nil, err
	}
	return r, nil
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
