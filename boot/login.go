package boot

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"time"

	"github.com/iscsiboot/iscsiboot/internal/iscsi"
	"github.com/iscsiboot/iscsiboot/internal/policy"
	"github.com/iscsiboot/iscsiboot/internal/socks"
	"github.com/iscsiboot/iscsiboot/rootpath"
)

// logoutPatience limits the courtesy of a logout from a session that is of no
// further use.
const logoutPatience = 2 * time.Second

// connection is a socket on which a login succeeded.
type connection struct {
	*iscsi.Conn
	session   iscsi.Session
	candidate Candidate
	// proxied says that the socket's peer is not the target.
	proxied bool
}

// loginRequest is what the logins to the portals of one target share.
type loginRequest struct {
	initiator rootpath.Name
	// lastResort says that no other target is left to try.
	lastResort bool
	// dialPatience, if not zero, is shorter than the usual.
	dialPatience time.Duration
}

// login connects to one candidate. It calls isid for each socket that it opens.
func (r *run) login(ctx context.Context, req loginRequest, c Candidate, isid func() (iscsi.ISID, error)) (connection, error) {
	if err := r.guard.Credentials(c.Credentials); err != nil {
		return connection{}, loginError(req.initiator, c, err)
	}
	if err := r.admit(c); err != nil {
		return connection{}, passing(stageLogin, exitAuth, "%w", err)
	}
	if r.ipsec != nil {
		r.ipsec.SetName(req.initiator)
	}
	patience := r.patience(ctx, req.lastResort)
	conn, session, err := iscsi.Connect(ctx, c.Portal, r.loginConfig(req.initiator, c),
		func(ctx context.Context, portal rootpath.Portal) (*iscsi.Conn, iscsi.ISID, error) {
			socket, err := r.dialWithin(ctx, req.dialPatience, portal, c.Netdev)
			if err != nil {
				return nil, iscsi.ISID{}, err
			}
			id, err := isid()
			if err != nil {
				_ = socket.Close()
				return nil, iscsi.ISID{}, err
			}
			return iscsi.NewConn(socket, patience), id, nil
		})
	if err != nil {
		if errors.Is(err, iscsi.ErrSilent) && ctx.Err() == nil {
			r.silences.Add(1)
		}
		failure := loginError(req.initiator, c, err)
		// With this answer set aside, the next try may hear a better one.
		if failure.ExitCode == exitAuth && c.hearsay() && c.Target != "" && r.guard.Shun(c.Portal, c.Target, err) {
			failure.final = false
		}
		return connection{}, failure
	}
	return connection{conn, session, c, r.proxied()}, nil
}

func (r *run) dialWithin(ctx context.Context, patience time.Duration, portal rootpath.Portal, netdev string) (*net.TCPConn, error) {
	ctx, cancel := context.WithTimeout(ctx, cmp.Or(patience, dialPatience))
	defer cancel()
	if r.proxied() {
		return r.dialThroughProxy(ctx, portal, netdev)
	}
	return r.dial(ctx, portal, netdev)
}

// hearsay reports whether anyone on the network could have named the portal.
func (c Candidate) hearsay() bool {
	return c.Source == sourceDHCP || c.Source == "slp" || c.Source == "isns"
}

// admit applies the policy to a candidate, as far as that takes no look-up.
func (r *run) admit(c Candidate) error {
	if c.hearsay() {
		return r.guard.Portal(c.Portal, c.Target)
	}
	return r.guard.Host(c.Host)
}

// randomISID is for a session that stays in user space.
func randomISID() (iscsi.ISID, error) { return iscsi.RandomISID(), nil }

// logout ends a session in user space. Its work is done, so failure is no news.
func (r *run) logout(ctx context.Context, client *iscsi.Client) {
	ctx, cancel := context.WithTimeout(ctx, logoutPatience)
	defer cancel()
	if err := client.Logout(ctx); err != nil {
		r.log.Debugf("login: logging out: %v", err)
	}
}

func (r *run) loginConfig(initiator rootpath.Name, c Candidate) iscsi.Config {
	l := r.settings.Login
	return iscsi.Config{Initiator: initiator, Alias: l.Alias, Target: c.Target, Credentials: c.Credentials,
		Algorithms: l.Algorithms, Offer: l.Offer, Log: r.log}
}

// patience is how long to wait for one response. It doubles after each
// silence, so that a slow target gets through in the end, and is the whole of
// a timeout that has no better use.
func (r *run) patience(ctx context.Context, lastResort bool) time.Duration {
	const maxDoublings = 4
	if _, limited := ctx.Deadline(); limited && lastResort {
		return 0
	}
	return r.settings.Login.Patience << min(r.silences.Load(), maxDoublings)
}

func loginError(initiator rootpath.Name, c Candidate, err error) *Error {
	var e *Error
	if errors.As(err, &e) {
		return e
	}
	who := string(initiator)
	if user := c.Credentials.User; user != "" {
		who += fmt.Sprintf(" (CHAP user %q)", user)
	}
	if c.Target == "" {
		e = passing(stageDiscovery, exitLogin, "SendTargets at %v as %s: %w", c.Portal, who, err)
	} else {
		e = passing(stageLogin, exitLogin, "%s at %v as %s: %w", c.Target, c.Portal, who, err)
	}
	if e.final = iscsi.Final(err); errors.Is(err, iscsi.ErrAuth) || errors.Is(err, policy.ErrForbidden) || errors.Is(err, socks.ErrAuth) {
		e.ExitCode, e.final = exitAuth, true
	}
	return e
}

// loggedIn reports the login stage.
func (r *run) loggedIn(c connection) {
	s, alias := c.session, ""
	if s.Alias != "" && s.Alias != string(s.Target) {
		alias = fmt.Sprintf(" %.64q", s.Alias)
	}
	if s.Target != c.candidate.Target {
		r.report.note("login: the target knows %s only as %s", c.candidate.Target, s.Target)
	}
	r.report.done("%s%s at %v, authentication: %s", s.Target, alias, s.Portal, s.Auth())
}

// eachTarget calls try with the portals of one target after another, until one
// works. Different targets never race: the same answers must give the same disk.
func (r *run) eachTarget(ctx context.Context, resolution *Resolution, try func(loginRequest, []Candidate) error) error {
	var errs []error
	groups := byTarget(resolution.Candidates)
	for i, portals := range groups {
		last := i == len(groups)-1
		err := try(loginRequest{initiator: resolution.Initiator, lastResort: last}, portals)
		if err == nil {
			return nil
		}
		// After a change of network the earlier targets deserve another try.
		if errs = append(errs, err); last || ctx.Err() != nil || closed(r.networkChanged) && !asError(err).final {
			break
		}
		r.report.note("%v (trying the next target)", err)
	}
	return summarise(errs)
}
