package dhcp

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"time"

	"github.com/insomniacslk/dhcp/dhcpv6"
	"golang.org/x/sys/unix"

	"github.com/iscsiboot/iscsiboot/internal/backoff"
)

const (
	// A link-local address is tentative for a second or two, and a message
	// that cannot leave costs the network nothing.
	firstAddressCheck, maxAddressCheck = 10 * time.Millisecond, 200 * time.Millisecond

	maxPreference = 255
	// preferenceWait is the longest that an Advertise with a root path waits
	// for one with a higher Preference: SOL_TIMEOUT (RFC 8415 section 18.2.1).
	preferenceWait = time.Second
)

// Client6 is a Client for DHCPv6. Its DUID and IAID come from MAC. Its methods
// wait until the interface has a link-local address that is not tentative.
type Client6 Client

// Solicit gets an address from the best server: one whose option 59 is an iSCSI
// root path, then the server of held, then the highest Preference. If held is
// not nil, its address is asked for. Solicit keeps trying while servers answer
// that they have no address.
func (c Client6) Solicit(ctx context.Context, held *Lease) (*Lease, error) {
	x, err := c.open(held)
	if err != nil {
		return nil, err
	}
	defer x.socket.close()
	return untilGranted(ctx, x.solicit)
}

// Inform fetches the options alone (RFC 8415 section 18.2.6).
func (c Client6) Inform(ctx context.Context) (*Lease, error) {
	x, err := c.open(nil)
	if err != nil {
		return nil, err
	}
	defer x.socket.close()
	m := x.message(dhcpv6.MessageTypeInformationRequest)
	r, err := x.choose(ctx, m)
	if err != nil {
		return nil, err
	}
	return x.lease(r, m, m.first), nil
}

// exchange6 is the state of one call of a Client6.
type exchange6 struct{ call }

func (c Client6) open(held *Lease) (x *exchange6, err error) {
	x = &exchange6{}
	if x.call, err = Client(c).newCall(held); err == nil {
		x.socket, err = openSocket6(c.Index)
	}
	return x, err
}

func (x *exchange6) message(kind dhcpv6.MessageType) *message6 {
	m := &message6{kind: kind, xid: newTransactionID6(), mac: x.MAC, iaid: iaid(x.MAC)}
	if x.held != nil {
		m.addr = x.held.Addr.Addr()
		if x.held.IAID != 0 {
			m.iaid = x.held.IAID
		}
	}
	return m
}

// solicit finds the best offer and takes it up.
func (x *exchange6) solicit(ctx context.Context) (*Lease, error) {
	m := x.message(dhcpv6.MessageTypeSolicit)
	m.rapid = true
	offer, err := x.choose(ctx, m)
	switch {
	case err != nil:
		return nil, err
	case offer.kind == dhcpv6.MessageTypeReply:
		return x.lease(offer, m, m.first), nil
	}
	return x.accept(ctx, offer)
}

// choose multicasts m until a usable answer comes, and returns the best of
// those that arrive within the grace period after it.
func (x *exchange6) choose(ctx context.Context, m *message6) (*reply6, error) {
	var best *reply6
	var resend, found, decide time.Time
	delay := backoff.Backoff{First: firstRetransmit, Max: maxDelay}
	for sent := 0; best == nil || time.Now().Before(decide); {
		if !time.Now().Before(resend) {
			if err := x.sendWhenReady(ctx, m); err != nil {
				return nil, err
			}
			sent++
			resend = time.Now().Add(delay.Next())
			if best == nil {
				x.waiting(unanswered(name6(m.kind), sent))
			}
		}
		deadline := resend
		if best != nil && decide.Before(resend) {
			deadline = decide
		}
		r, err := x.receive(ctx, m, deadline)
		if err != nil {
			return nil, err
		}
		if r == nil || !x.usable(r, m) || best != nil && x.rank(r) <= x.rank(best) {
			continue
		}
		if best == nil {
			found = time.Now()
		}
		best, decide = r, found.Add(x.patience(r))
	}
	return best, nil
}

// usable reports whether r gives what m asked for, and notes why if not.
func (x *exchange6) usable(r *reply6, m *message6) bool {
	whyNot := r.whyNot
	if m.kind == dhcpv6.MessageTypeInformationRequest {
		whyNot = failure6(r.options)
	}
	if whyNot != "" {
		x.setback = fmt.Sprintf("%s answered with %s", r.sender, whyNot)
		return false
	}
	return m.kind != dhcpv6.MessageTypeSolicit || r.kind == dhcpv6.MessageTypeAdvertise || m.rapid && r.options.GetOne(dhcpv6.OptionRapidCommit) != nil
}

func (x *exchange6) rank(r *reply6) int {
	if r.sender == x.failed {
		return -1
	}
	rank := r.preference()
	if r.kind == dhcpv6.MessageTypeReply {
		rank = maxPreference + 1 // the server has committed (RFC 8415 section 18.2.1)
	}
	if x.isHeld(r) {
		rank += 2 * maxPreference
	}
	if r.hasRootPath() {
		rank += 4 * maxPreference
	}
	return rank
}

func (x *exchange6) isHeld(r *reply6) bool {
	return x.held != nil && bytes.Equal(r.get(dhcpv6.OptionServerID), x.held.ServerDUID)
}

// patience is how long after the first answer one better than r is awaited.
func (x *exchange6) patience(r *reply6) time.Duration {
	switch {
	case r.sender == x.failed:
		return x.Grace + firstRetransmit // or a fast, broken server would always win
	case !r.hasRootPath():
		return x.Grace
	case x.isHeld(r), (x.held == nil || x.heldRejected) && (r.kind == dhcpv6.MessageTypeReply || r.preference() == maxPreference):
		return 0
	}
	return min(x.Grace, preferenceWait)
}

// accept requests what an Advertise offers. It returns errNoLease if the server
// goes back on it.
func (x *exchange6) accept(ctx context.Context, offer *reply6) (*Lease, error) {
	m := x.message(dhcpv6.MessageTypeRequest)
	m.addr, m.server = offer.addr, offer.get(dhcpv6.OptionServerID)
	why := fmt.Sprintf("%s did not answer the %s for %s", offer.sender, name6(m.kind), m.addr)
	delay := backoff.Backoff{First: firstRetransmit, Max: maxDelay}
	for sent := 1; sent <= requestTries; sent++ {
		if err := x.send(ctx, m); err != nil {
			return nil, err
		}
		x.waiting(fmt.Sprintf("%s to %s", unanswered(name6(m.kind), sent), offer.sender))
		r, err := x.receive(ctx, m, time.Now().Add(delay.Next()))
		if err != nil {
			return nil, err
		}
		if r == nil {
			continue
		}
		if r.whyNot != "" {
			why = refusal6(m.addr, r)
			break
		}
		l := x.lease(r, m, m.first)
		if l.RootPath == "" {
			l.RootPath = string(offer.get(dhcpv6.OptionBootfileURL))
		}
		return l, nil
	}
	x.failed = offer.sender
	return nil, x.giveUp(why)
}

func refusal6(addr netip.Addr, r *reply6) string {
	return fmt.Sprintf("%s refused %s with %s", r.sender, addr, r.whyNot)
}

// sendWhenReady sends m once the interface has an address to send it from.
func (x *exchange6) sendWhenReady(ctx context.Context, m *message6) error {
	check := backoff.Backoff{First: firstAddressCheck, Max: maxAddressCheck}
	for said := false; ; said = true {
		err := x.send(ctx, m)
		if !errors.Is(err, unix.EADDRNOTAVAIL) && !errors.Is(err, unix.ENETUNREACH) {
			return err
		}
		if !said {
			x.waiting("no usable link-local IPv6 address yet")
		}
		if err := check.Wait(ctx, nil); err != nil {
			return err
		}
	}
}

func (x *exchange6) send(ctx context.Context, m *message6) error {
	now, first := time.Now(), m.first
	if first.IsZero() {
		first = now
	}
	if err := x.socket.send(ctx, m.datagram(now.Sub(first))); err != nil {
		return fmt.Errorf("send %s: %w", name6(m.kind), err)
	}
	m.first = first
	x.log.Debugf("sent %s", name6(m.kind))
	return nil
}

// receive returns the next answer to m, or nil once the deadline has passed.
func (x *exchange6) receive(ctx context.Context, m *message6, deadline time.Time) (r *reply6, err error) {
	err = x.listen(ctx, deadline, func(from netip.Addr, datagram []byte) (_ bool, err error) {
		r, err = parseReply6(from, datagram[min(udpHeaderLen, len(datagram)):], m)
		if r != nil && !x.trusts(r) {
			r = nil
		}
		return r != nil, err
	})
	if r != nil {
		addr := "none"
		if r.addr.IsValid() {
			addr = r.addr.String()
		}
		x.log.Debugf("got %s from %s (address %s, iSCSI root path: %t)", name6(r.kind), r.sender, addr, r.hasRootPath())
	}
	return r, err
}

func (x *exchange6) trusts(r *reply6) bool {
	var fault error
	if x.Trust.Key != nil { // RFC 8415 section 25 withdrew delayed authentication
		fault = fmt.Errorf("the reply from %s is DHCPv6, which cannot be signed", r.sender)
	}
	return x.admits(Reply{Sender: r.sender, Server: r.sender, RootPath: string(r.get(dhcpv6.OptionBootfileURL)), Fault: fault})
}

func (x *exchange6) lease(r *reply6, m *message6, asked time.Time) *Lease {
	l, malformed := r.lease(m, asked)
	x.warnMalformed(l, malformed)
	return l
}
