package session

import (
	"context"
	"errors"
	"net"

	"github.com/iscsiboot/iscsiboot/internal/iscsi"
	"github.com/iscsiboot/iscsiboot/internal/iscsi/scsi"
	"github.com/iscsiboot/iscsiboot/internal/linux/iscsitcp"
	"github.com/iscsiboot/iscsiboot/internal/session/login"
	"github.com/iscsiboot/iscsiboot/internal/session/supervisor"
	"github.com/iscsiboot/iscsiboot/internal/stage"
	"github.com/iscsiboot/iscsiboot/rootpath"
)

// verified is a session in user space at a portal that has shown the same disks.
type verified struct {
	login.Conn
	client *iscsi.Client
	plan   supervisor.Plan
}

// reconnect makes one try at a new connection for a stopped session. I/O resumes
// only at a portal that has just shown the same disks, and only if no older write
// can overtake it there.
func (p *path) reconnect(ctx context.Context, s *iscsitcp.Session, req login.Request) (rootpath.Portal, error) {
	req.OwnCard = p.record.Multipath
	info, err := iscsitcp.Describe(s.ID)
	if err != nil {
		return rootpath.Portal{}, stage.Transient(stage.Kernel, stage.ExitKernel, "%w", err)
	}
	// With the session's own ISID, the look at the disks also clears away the
	// dead session, which a target that allows just one would wait for. Racing
	// portals would displace each other with it.
	isid := login.RandomISID
	if len(p.portals) == 1 {
		isid = func() (iscsi.ISID, error) { return s.ISID(), nil }
	}
	first, err := stage.Race(ctx, len(p.portals), func(ctx context.Context, i int) (verified, error) {
		return p.verify(ctx, req, p.portals[i], isid)
	}, func(lost verified) { p.cfg.Login.Logout(ctx, lost.client) })
	if err != nil {
		return rootpath.Portal{}, err
	}

	// The kernel's CmdSN cannot be read, so this login goes through the kernel.
	c := first.Candidate
	c.Portal = first.Address()
	cfg := p.cfg.Login.Config(info.Initiator, c)
	cfg.Target = first.Session.Target
	if patience := p.cfg.Login.Patience(ctx, req.LastResort); patience > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, patience)
		defer cancel()
	}
	seen, fresh := first, true
	t, negotiated, err := iscsi.Connect(ctx, c.Portal, cfg, func(ctx context.Context, portal rootpath.Portal) (_ *relogin, _ iscsi.ISID, err error) {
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
		return rootpath.Portal{}, login.Explain(req.Initiator, c, err)
	}
	negotiated.Persistent = first.Persistent()
	if err = p.supervisor.Prepare(ctx, seen.plan); err == nil {
		err = p.start(s, t.socket, seen.Address(), negotiated, c)
	}
	if err != nil {
		_ = t.Close()
		return rootpath.Portal{}, stage.Transient(stage.Kernel, stage.ExitKernel, "%w", err)
	}
	_, _ = t.Transport.Close(), t.socket.Close()
	p.supervisor.Resumed(seen.plan)
	p.prefer(first.Candidate, negotiated.Persistent)
	return negotiated.Portal, nil
}

// verify logs in from user space, and has the disks judged.
func (p *path) verify(ctx context.Context, req login.Request, c login.Candidate, isid func() (iscsi.ISID, error)) (verified, error) {
	conn, err := p.cfg.Login.Login(ctx, req, c, isid)
	if err != nil {
		return verified{}, err
	}
	seen := verified{Conn: conn, client: iscsi.NewClient(conn.Conn, conn.Session)}
	if seen.plan, err = p.supervisor.Check(ctx, seen.client, conn.Session.Portal.String()); err != nil {
		p.cfg.Login.Logout(ctx, seen.client)
		failure := stage.Transient(stage.Disk, stage.ExitKernel, "%w", err)
		// Final, so that it outranks what the other portals merely failed at.
		failure.Final = errors.As(err, new(*supervisor.Blocked))
		return verified{}, failure
	}
	return seen, nil
}

// dialBeside ends a verified session, and returns a new connection to the very server
// that it saw. One that restarted in between could have other disks, so the old
// connection has to answer once more after the new one is made.
func (p *path) dialBeside(ctx context.Context, req login.Request, seen verified, probe supervisor.Probe) (*net.TCPConn, error) {
	defer p.cfg.Login.Logout(ctx, seen.client)
	if err := p.supervisor.MayMove(ctx, seen.Address(), seen.Session.PortalGroup, probe); err != nil {
		return nil, stage.Transient(stage.Login, stage.ExitLogin, "%w", err)
	}
	socket, err := p.cfg.Login.Dial(ctx, req, seen.Address(), seen.Candidate.Netdev)
	if err != nil {
		return nil, err
	}
	if _, err := scsi.LUNs(ctx, seen.client); err != nil {
		_ = socket.Close()
		return nil, err
	}
	return socket, nil
}

// relogin is a session with a socket on which it has yet to log in.
type relogin struct {
	*iscsitcp.Transport
	socket *net.TCPConn
	stop   func() error
}

// Close takes the socket away again.
func (t *relogin) Close() error { return errors.Join(t.Transport.Close(), t.socket.Close(), t.stop()) }

// rebind closes the socket if it fails.
func (p *path) rebind(s *iscsitcp.Session, socket *net.TCPConn) (*relogin, error) {
	iscsids := func() bool { return p.record.Adopted() && !supervisor.IscsidWaits() }
	if iscsids() {
		return nil, errors.Join(errors.New("iscsid has started, and takes over"), socket.Close())
	}
	t, err := s.Transport()
	if err != nil {
		return nil, errors.Join(err, socket.Close())
	}
	r := &relogin{t, socket, func() error {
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
