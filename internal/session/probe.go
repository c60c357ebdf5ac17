package session

import (
	"context"
	"errors"
	"syscall"
	"time"

	"github.com/iscsiboot/iscsiboot/internal/iscsi"
	"github.com/iscsiboot/iscsiboot/internal/linux/iscsitcp"
	"github.com/iscsiboot/iscsiboot/internal/session/login"
	"github.com/iscsiboot/iscsiboot/internal/session/supervisor"
	"github.com/iscsiboot/iscsiboot/rootpath"
)

// probe asks the portal that a session is about to leave what has become of it.
func (p *path) probe(cfg iscsi.Config, isid iscsi.ISID, netdev string) supervisor.Probe {
	const patience = 4 * time.Second // the SYNs at 0, 1 and 3 seconds
	errRedirected := errors.New("redirected")
	return func(ctx context.Context, old rootpath.Portal, group int, connected func()) supervisor.Sign {
		accepted := false
		conn, session, err := iscsi.Connect(ctx, old, cfg, func(ctx context.Context, portal rootpath.Portal) (*iscsi.Conn, iscsi.ISID, error) {
			if portal != old {
				return nil, isid, errRedirected
			}
			socket, err := p.cfg.Login.Dial(ctx, login.Request{Initiator: cfg.Initiator, DialPatience: patience}, portal, netdev)
			if err != nil {
				return nil, isid, err
			}
			// A login that is given up must not be left in the server's queue.
			_, _ = iscsitcp.KeepAlive(socket), socket.SetLinger(0)
			accepted = true
			connected()
			return iscsi.NewConn(socket, 0), isid, nil
		})
		if err == nil {
			// tgt completes a login without waiting for its storage, so that has to answer too.
			client := iscsi.NewClient(conn, session)
			if _, err = p.supervisor.Check(ctx, client, old.String()); errors.As(err, new(*supervisor.Blocked)) {
				err = nil
			}
			p.cfg.Login.Logout(ctx, client)
		}
		switch {
		case err == nil && session.PortalGroup == group:
			return supervisor.Reinstated
		case errors.Is(err, syscall.ECONNREFUSED) && !p.cfg.Login.Network.Proxied(): // or it is the proxy that refuses
			return supervisor.Gone
		case err == nil || !accepted || iscsi.Unknown(err) || errors.Is(err, errRedirected):
			return supervisor.Silent
		}
		return supervisor.Alive
	}
}
