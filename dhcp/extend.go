package dhcp

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"time"

	"github.com/insomniacslk/dhcp/dhcpv4"
	"github.com/insomniacslk/dhcp/dhcpv6"
	"golang.org/x/sys/unix"

	"github.com/iscsiboot/iscsiboot/internal/backoff"
	"github.com/iscsiboot/iscsiboot/rootpath"
)

// Extend renews held, and is meant to be called at T1. It asks held's server
// until T2, and then any server. A root disk cannot change its address, so
// after expiry or a refusal Extend warns and goes on asking for the same one:
// the lease that it returns has held's Addr. It fails only if ctx ends, the
// interface is gone or privileges are lacking. For a lease without end it just
// waits for ctx.
func (c Client) Extend(ctx context.Context, held *Lease) (*Lease, error) {
	if held == nil || !held.Addr.Addr().Is4() {
		return nil, errors.New("no IPv4 lease to extend")
	}
	base, err := c.newCall(held)
	if err != nil {
		return nil, err
	}
	x := &exchange{call: base}
	x.resume()
	xid := x.newTransactionID()
	return x.keep(ctx, func(p phase, wait time.Duration) (l *Lease, err error) {
		if x.socket, err = openSocket4(c.Index, c.MAC); err != nil {
			return nil, err
		}
		defer x.socket.close()
		return x.extend(ctx, xid, p, wait)
	})
}

// Extend is Client.Extend for DHCPv6, where a Renew names its server but is
// multicast all the same (RFC 8415 section 18.2.4).
func (c Client6) Extend(ctx context.Context, held *Lease) (*Lease, error) {
	if held == nil || !held.Addr.Addr().Is6() {
		return nil, errors.New("no IPv6 lease to extend")
	}
	base, err := Client(c).newCall(held)
	if err != nil {
		return nil, err
	}
	x := &exchange6{base}
	messages := [...]*message6{renewing: x.message(dhcpv6.MessageTypeRenew), rebinding: x.message(dhcpv6.MessageTypeRebind), lapsed: x.message(dhcpv6.MessageTypeSolicit)}
	messages[renewing].server = held.ServerDUID
	if len(held.ServerDUID) == 0 {
		messages[renewing] = messages[rebinding]
	}
	return x.keep(ctx, func(p phase, wait time.Duration) (l *Lease, err error) {
		if x.socket, err = openSocket6(c.Index); err != nil {
			return nil, err
		}
		defer x.socket.close()
		return x.extend(ctx, messages[p], wait)
	})
}

// phase is how far a lease has run down.
type phase int

const (
	renewing  phase = iota // until T2
	rebinding              // until expiry
	lapsed                 // expired or refused
)

// schedule spaces the tries to extend a lease.
type schedule struct {
	held         *Lease
	retry, lapse backoff.Backoff
	last         phase
}

func newSchedule(held *Lease) *schedule {
	s := &schedule{held: held}
	// REN_TIMEOUT and REN_MAX_RT, the same as REB_ (RFC 8415 section 7.6).
	s.retry = backoff.Backoff{First: s.scaled(10 * time.Second), Max: 600 * time.Second}
	// RFC 2131 section 4.1. DHCPv6 would go up to an hour, with the address at risk.
	s.lapse = backoff.Backoff{First: s.scaled(4 * time.Second), Max: min(64*time.Second, max(held.Duration, maxDelay))}
	return s
}

// scaled shortens an RFC's delay so that a short lease still gets several tries.
func (s *schedule) scaled(d time.Duration) time.Duration {
	return max(min(d, s.held.Duration/10), firstRetransmit)
}

// next returns the phase at the lease's age, and the time to the try after.
func (s *schedule) next(age time.Duration, refused bool) (p phase, gap time.Duration) {
	left := s.held.Rebind - age
	switch {
	case refused || age >= s.held.Duration:
		return lapsed, s.lapse.Next()
	case left <= 0:
		p, left = rebinding, s.held.Duration-age
	}
	if s.held.Addr.Addr().Is4() {
		return p, min(max(left/2, s.scaled(time.Minute)), left) // RFC 2131 section 4.4.5
	}
	if p != s.last {
		s.retry.Reset()
		s.last = p
	}
	return p, min(s.retry.Next(), left)
}

// keep calls try on schedule until it gets the held address again. Each try
// listens for wait after each message, and has its socket only for that long.
func (c *call) keep(ctx context.Context, try func(p phase, wait time.Duration) (*Lease, error)) (*Lease, error) {
	held, addr := c.held, c.held.Addr.Addr()
	if held.Duration == 0 {
		<-ctx.Done()
		return nil, ctx.Err()
	}
	// A lease read from a file has no monotonic time, and the clock is often
	// set soon after a boot.
	age := c.began.Sub(held.Acquired)
	if age < 0 {
		age = held.Renew
	}
	acquired, plan := c.began.Add(-age), newSchedule(held)
	for refused, expired := false, false; ctx.Err() == nil; {
		now := time.Now()
		p, gap := plan.next(now.Sub(acquired), refused)
		if p == lapsed && !refused && !expired {
			expired = true
			c.log.Infof("the lease of %s has expired with no answer from %s; keeping the address and still asking", addr, held.origin())
		}
		l, err := try(p, min(max(gap, firstRetransmit), maxDelay))
		switch {
		case l != nil && l.Addr.Addr() == addr:
			if refused || expired {
				c.log.Infof("%s is leased again, from %s", addr, l.origin())
			}
			l.succeed(held)
			return l, nil
		case l != nil:
			c.refusal = otherAddress(l.Server, l.Addr.Addr(), addr)
		case errors.Is(err, os.ErrPermission) && c.socket == nil, errors.Is(err, unix.ENODEV), errors.Is(err, unix.ENXIO):
			return nil, err
		case err != nil:
			c.log.Debugf("%v", err) // a link that is down may come back
		}
		if c.refusal != "" && !refused {
			refused, gap = true, 0
			c.log.Infof("%s; keeping the address, which another host may now be given, and still asking: reserve it for %s on the server", c.refusal, c.MAC)
		}
		c.waiting(fmt.Sprintf("the lease of %s is not extended yet", addr))
		select {
		case <-time.After(time.Until(now.Add(gap))):
		case <-ctx.Done():
		}
	}
	return nil, ctx.Err()
}

// succeed makes l the successor of held, keeping what a proxy server or an
// offer alone may have said.
func (l *Lease) succeed(held *Lease) {
	l.Addr = held.Addr
	if !rootpath.Is(l.RootPath) && rootpath.Is(held.RootPath) {
		l.RootPath = held.RootPath
	}
	if l.InitiatorName == "" {
		l.InitiatorName = held.InitiatorName
	}
	if l.Credentials == (rootpath.Credentials{}) {
		l.Credentials = held.Credentials
	}
}

func otherAddress(server, given, wanted netip.Addr) string {
	return fmt.Sprintf("%s refused %s and offered %s", server, wanted, given)
}

// extend makes one try. It returns nil if that came to nothing.
func (x *exchange) extend(ctx context.Context, xid dhcpv4.TransactionID, p phase, wait time.Duration) (*Lease, error) {
	addr, asked := x.held.Addr.Addr(), time.Now()
	m := x.message(dhcpv4.MessageTypeRequest, xid)
	if p != lapsed { // RFC 2131 section 4.3.6
		m.ClientIPAddr = addr.AsSlice()
		m.Options.Del(dhcpv4.OptionRequestedIPAddress)
	}
	ack, err := x.askForHeld(ctx, m, p == renewing, dhcpv4.MessageTypeAck, wait)
	if ack != nil {
		l := x.lease(ack, addr, asked)
		if !ack.Has(dhcpv4.OptionIPAddressLeaseTime) {
			l.setTimes(x.held.Renew, x.held.Rebind, x.held.Duration)
		}
		return l, nil
	}
	if err != nil || p != lapsed {
		return nil, err
	}
	// Kea ignores a request for a lease that it has forgotten. DHCPDISCOVER
	// comes second because dnsmasq and ISC dhcpd ping an address before they
	// offer it, and this host answers.
	m = x.message(dhcpv4.MessageTypeDiscover, xid)
	offer, err := x.askForHeld(ctx, m, false, dhcpv4.MessageTypeOffer, wait)
	if offer == nil {
		return nil, err
	}
	return x.accept(ctx, m, offer)
}

// askForHeld sends m once, and returns an answer of the kind with the held
// address, or nil. One server's refusal does not end the wait for another's yes.
func (x *exchange) askForHeld(ctx context.Context, m *dhcpv4.DHCPv4, unicast bool, kind dhcpv4.MessageType, wait time.Duration) (*reply, error) {
	addr := x.held.Addr.Addr()
	m.NumSeconds = x.secs()
	var err error
	if unicast && isHost(x.held.Server) {
		x.log.Debugf("sending %s to %s", name(m), x.held.Server)
		err = route(x.Index, x.held.Server, frame(addr, x.held.Server, x.encode(m)))
	} else {
		err = x.send(ctx, m)
	}
	for deadline := time.Now().Add(wait); err == nil; {
		var r *reply
		switch r, err = x.receive(ctx, m, deadline); {
		case r == nil:
			return nil, err
		case r.kind() == dhcpv4.MessageTypeNak:
			x.refusal = refusal(r.server(), addr, r)
		case r.kind() != kind || !isHost(r.addr()):
		case r.addr() != addr:
			x.refusal = otherAddress(r.server(), r.addr(), addr)
		default:
			return r, nil
		}
	}
	return nil, err
}

// extend makes one try with m. It returns nil if that came to nothing.
func (x *exchange6) extend(ctx context.Context, m *message6, wait time.Duration) (*Lease, error) {
	asked, err := time.Now(), x.send(ctx, m)
	for err == nil {
		var r *reply6
		switch r, err = x.receive(ctx, m, asked.Add(wait)); {
		case r == nil:
			return nil, err
		case r.whyNot != "":
			x.refusal = refusal6(m.addr, r)
		case r.addr != m.addr:
			x.refusal = otherAddress(r.sender, r.addr, m.addr)
		case m.kind == dhcpv6.MessageTypeSolicit:
			return x.accept(ctx, r)
		default:
			return x.lease(r, m, asked), nil
		}
	}
	return nil, err
}
