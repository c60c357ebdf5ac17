package dhcp

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"time"

	"github.com/iscsiboot/iscsiboot/internal/backoff"
	"github.com/iscsiboot/iscsiboot/internal/progress"
)

// errNoLease ends a request that was refused or never answered.
var errNoLease = errors.New("no lease")

// call is the state of one method call that DHCPv4 and DHCPv6 have in common.
type call struct {
	Client
	log    progress.Log
	socket *rawSocket
	began  time.Time
	held   *Lease // may be nil

	failed  netip.Addr // the last server to go back on its offer
	setback string     // the last thing that went wrong, for Waiting
	refusal string     // a server's last no to the held address, for Extend

	heldRejected bool // Trust has turned against the held lease's server
	warned       bool // of a reply that failed authentication
}

func (c Client) newCall(held *Lease) (call, error) {
	if len(c.MAC) != 6 {
		return call{}, fmt.Errorf("DHCP needs an Ethernet address, not %q", c.MAC)
	}
	return call{Client: c, log: c.Log, began: time.Now(), held: held}, nil
}

// untilGranted repeats attempt for as long as it ends in errNoLease.
func untilGranted(ctx context.Context, attempt func(context.Context) (*Lease, error)) (*Lease, error) {
	restart := backoff.Backoff{First: firstRestart, Max: maxDelay}
	for {
		if l, err := attempt(ctx); !errors.Is(err, errNoLease) {
			return l, err
		}
		if err := restart.Wait(ctx, nil); err != nil {
			return nil, err
		}
	}
}

// listen hands packets to take until it wants one or the deadline has passed.
// An error from take means that the packet was malformed.
func (c *call) listen(ctx context.Context, deadline time.Time, take func(from netip.Addr, packet []byte) (bool, error)) error {
	wait, cancel := context.WithDeadline(ctx, deadline)
	defer cancel()
	for late := false; !late; {
		from, packet, err := c.socket.receive(wait)
		switch {
		case ctx.Err() != nil:
			return ctx.Err()
		case errors.Is(err, context.DeadlineExceeded):
			// A host busy loading drivers may wake late to an answer that came in time.
			if from, packet = c.socket.queued(); packet == nil {
				return nil
			}
			late = true
		case err != nil:
			return fmt.Errorf("wait for a DHCP answer: %w", err)
		}
		if taken, err := take(from, packet); err != nil {
			c.setback = fmt.Sprintf("a malformed reply was ignored: %v", err)
			c.log.Debugf("%s", c.setback)
		} else if taken {
			break
		}
	}
	return nil
}

func (c *call) giveUp(why string) error {
	c.log.Debugf("%s", why)
	c.setback = ""
	c.waiting(why)
	c.setback = why
	return errNoLease
}

// warnMalformed names the options that l had to do without.
func (c *call) warnMalformed(l *Lease, codes []uint8) {
	warn := c.log.Infof
	if c.held != nil {
		warn = c.log.Debugf // it was said when the lease was new
	}
	for _, code := range codes {
		warn("ignoring malformed option %d from %s; correct it there", code, l.origin())
	}
}

func (c *call) waiting(what string) {
	if c.setback != "" {
		what += " (" + c.setback + ")"
	}
	if c.Waiting != nil {
		c.Waiting(progress.Plain(what))
	}
}

func unanswered(message string, sent int) string {
	what := fmt.Sprintf("no answer to %d %s", sent, message)
	if sent > 1 {
		what += "s"
	}
	return what
}

// quoted returns a server's own explanation, to be added to a sentence.
func quoted(why []byte) string {
	if text(why) == "" {
		return ""
	}
	return fmt.Sprintf(" %.80q", text(why))
}
