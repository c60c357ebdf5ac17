package login

import (
	"context"
	"errors"
	"net"

	"github.com/iscsiboot/iscsiboot/internal/stage"
)

// EachTarget calls try with the portals of one target after another, until one
// works. Different targets never race: the same answers must give the same disk.
func (l *Client) EachTarget(ctx context.Context, targets Targets, try func(Request, []Candidate) error) error {
	var errs []error
	groups, outranked := ByTarget(targets.Candidates), targets.Outranked
	for i, portals := range groups {
		last := i == len(groups)-1
		req := Request{Initiator: targets.Initiator, LastResort: last}
		if !last && i == 0 {
			req.DialPatience = targets.Patience
		}
		var err error
		if outranked && targets.AdmitLater != nil {
			err = targets.AdmitLater(ctx, req, portals)
		}
		if err == nil {
			err = try(req, portals)
		}
		if err == nil || errors.Is(err, ErrOutranked) {
			return err
		}
		outranked = outranked || !stage.AsError(err).Final // a refused secret is not sent again
		// After a change of network the earlier targets deserve another try.
		if errs = append(errs, err); last || ctx.Err() != nil || l.Network.HasChanged() && !stage.AsError(err).Final {
			break
		}
		l.Report.Note("%v (trying the next target)", err)
	}
	return stage.Summarise(errs)
}

// Reach returns nil if one of portals accepts a connection.
func (l *Client) Reach(ctx context.Context, req Request, portals []Candidate) error {
	hangUp := func(socket *net.TCPConn) { _ = socket.Close() }
	socket, err := stage.Race(ctx, len(portals), func(ctx context.Context, i int) (*net.TCPConn, error) {
		socket, err := l.Dial(ctx, req, portals[i].Portal, portals[i].Netdev)
		if err != nil {
			return nil, Explain(req.Initiator, portals[i], err)
		}
		return socket, nil
	}, hangUp)
	if err == nil {
		hangUp(socket)
	}
	return err
}
