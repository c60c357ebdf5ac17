package login

import (
	"context"

	"github.com/iscsiboot/iscsiboot/internal/iscsi"
	"github.com/iscsiboot/iscsiboot/internal/stage"
	"github.com/iscsiboot/iscsiboot/internal/stage/cause"
	"github.com/iscsiboot/iscsiboot/rootpath"
)

// SendTargets returns the targets that the portal of at shows.
func (l *Client) SendTargets(ctx context.Context, req Request, at Candidate) ([]iscsi.Target, error) {
	at.Target = ""
	if special := l.Settings.Discovery; special.User != "" {
		at.Credentials = special
	}
	c, err := l.Login(ctx, req, at, RandomISID)
	if err != nil && stage.AsError(err).ExitCode == stage.ExitAuth && at.Credentials.ReverseUser == "" &&
		at.Credentials.User != "" && l.Settings.Discovery.User == "" {
		// The credentials are meant for the target, and discovery may be open
		// and know nothing of them.
		at.Credentials = rootpath.Credentials{}
		if open, openErr := l.Login(ctx, req, at, RandomISID); openErr == nil {
			c, err = open, nil
		}
	}
	if err != nil {
		return nil, err
	}
	client := iscsi.NewClient(c.Conn, c.Session)
	defer l.Logout(ctx, client)
	targets, err := client.SendTargets(ctx)
	if err != nil {
		return nil, Explain(req.Initiator, at, err)
	}
	return targets, nil
}

// NoneShown is the error for a portal whose list is empty.
func NoneShown(portal rootpath.Portal, initiator rootpath.Name) *cause.Error {
	return cause.Errorf(cause.TargetHidden, "%v shows this initiator no target; add %s to the target's access list; or the server has no target at all", portal, initiator)
}
