package dhcp

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"net/netip"
	"time"

	"github.com/insomniacslk/dhcp/dhcpv4"

	"github.com/iscsiboot/iscsiboot/internal/backoff"
	"github.com/iscsiboot/iscsiboot/internal/progress"
	"github.com/iscsiboot/iscsiboot/rootpath"
)

// errNoLease ends a DHCPREQUEST that was refused or never answered.
var errNoLease = errors.New("no lease")

// exchange is the state of one call of a Client.
type exchange struct {
	Client
	log    progress.Log
	socket *packetSocket
	began  time.Time
	held   *Lease // may be nil

	failed  netip.Addr // the last server to go back on its offer
	setback string     // the last thing that went wrong, for Waiting
}

func (c Client) open(held *Lease) (*exchange, error) {
	if len(c.MAC) != 6 {
		return nil, fmt.Errorf("DHCP needs an Ethernet address, not %q", c.MAC)
	}
	socket, err := openPacketSocket(c.Index, c.MAC)
	if err != nil {
		return nil, err
	}
	return &exchange{Client: c, log: c.Log, socket: socket, began: time.Now(), held: held}, nil
}

// newTransactionID uses the runtime's generator, which never blocks.
func newTransactionID() (xid dhcpv4.TransactionID) {
	binary.BigEndian.PutUint32(xid[:], rand.Uint32())
	return xid
}

func (x *exchange) message(kind dhcpv4.MessageType, xid dhcpv4.TransactionID) *dhcpv4.DHCPv4 {
	m := newMessage(kind, xid, x.MAC)
	if x.held != nil {
		m.UpdateOption(dhcpv4.OptRequestedIPAddress(x.held.Addr.Addr().AsSlice()))
	}
	return m
}

// choose broadcasts m until a usable answer comes, and returns the best of
// those that arrive within the grace period after it.
func (x *exchange) choose(ctx context.Context, m *dhcpv4.DHCPv4, usable func(*reply) bool) (*reply, error) {
	var best *reply
	delay := backoff.Backoff{First: firstRetransmit, Max: maxDelay}
	var resend, decide time.Time
	for sent := 0; ; {
		now := time.Now()
		if best != nil && !now.Before(decide) {
			return best, nil
		}
		if !now.Before(resend) {
			// Failover servers answer only once secs has grown.
			m.NumSeconds = uint16(min(now.Sub(x.began)/time.Second, math.MaxUint16))
			if err := x.send(ctx, m); err != nil {
				return nil, err
			}
			if sent++; sent == 1 && x.held == nil && x.setback == "" && m.MessageType() == dhcpv4.MessageTypeDiscover {
				resend = now.Add(linkSettle)
			} else {
				resend = now.Add(delay.Next())
			}
			if best == nil {
				x.waiting(unanswered(m, sent))
			}
		}
		deadline := resend
		if best != nil && decide.Before(resend) {
			deadline = decide
		}
		r, err := x.receive(ctx, m, deadline)
		switch {
		case err != nil:
			return nil, err
		case r == nil:
		case !usable(r):
			x.passOver(r)
		case x.unbeatable(r):
			return r, nil
		case best == nil:
			best, decide = r, time.Now().Add(x.Grace)
			if sent == 1 {
				resend = now.Add(delay.Next()) // the link evidently works
			}
			if r.server() == x.failed {
				decide = decide.Add(firstRetransmit) // or a fast, broken server would always win
			}
		case x.rank(r) > x.rank(best) || r.server() == best.server():
			best = r
		}
	}
}

// rank orders answers: a root path counts for more than an unchanged server.
func (x *exchange) rank(r *reply) (rank int) {
	if r.server() == x.failed {
		return -1
	}
	if r.hasRootPath() {
		rank += 2
	}
	if x.held != nil && r.server() == x.held.Server {
		rank++
	}
	return rank
}

// unbeatable reports whether waiting could bring nothing better than r.
func (x *exchange) unbeatable(r *reply) bool {
	if !r.hasRootPath() || r.server() == x.failed {
		return false
	}
	return x.held == nil || r.server() == x.held.Server || !rootpath.Is(x.held.RootPath)
}

// passOver notes an answer that came but is of no use, because "no answer"
// alone would send the reader to look at the cables.
func (x *exchange) passOver(r *reply) {
	switch r.MessageType() {
	case dhcpv4.MessageTypeOffer:
		x.setback = fmt.Sprintf("%s offered the unusable address %s", r.server(), r.addr())
	case dhcpv4.MessageTypeNone:
		x.setback = fmt.Sprintf("%s answered with BOOTP, not DHCP", r.server())
	default:
	}
}

// request sends m up to tries times, and returns the DHCPACK of server or
// errNoLease.
func (x *exchange) request(ctx context.Context, m *dhcpv4.DHCPv4, server netip.Addr, tries int) (*reply, error) {
	delay := backoff.Backoff{First: firstRetransmit, Max: maxDelay}
	for sent := 1; sent <= tries; sent++ {
		if err := x.send(ctx, m); err != nil {
			return nil, err
		}
		x.waiting(fmt.Sprintf("%s to %s", unanswered(m, sent), server))
		for deadline := time.Now().Add(delay.Next()); ; {
			r, err := x.receive(ctx, m, deadline)
			if err != nil {
				return nil, err
			}
			if r == nil {
				break
			}
			switch id := r.serverID(); {
			case id.IsValid() && server.IsValid() && id != server:
				// An authoritative dnsmasq refuses requests meant for others.
			case r.MessageType() == dhcpv4.MessageTypeAck && isHost(r.addr()):
				return r, nil
			case r.MessageType() == dhcpv4.MessageTypeNak:
				refusal := fmt.Sprintf("%s refused %s with DHCPNAK", server, m.RequestedIPAddress())
				if why := text(r.Options.Get(dhcpv4.OptionMessage)); why != "" {
					refusal += fmt.Sprintf(" %.80q", why)
				}
				return nil, x.giveUp(refusal)
			}
		}
	}
	return nil, x.giveUp(fmt.Sprintf("%s did not answer the DHCPREQUEST for %s", server, m.RequestedIPAddress()))
}

func (x *exchange) giveUp(why string) error {
	x.log.Debugf("%s", why)
	x.setback = ""
	x.waiting(why)
	x.setback = why
	return errNoLease
}

func (x *exchange) send(ctx context.Context, m *dhcpv4.DHCPv4) error {
	src := addrOf(m.ClientIPAddr)
	if !src.IsValid() {
		src = netip.IPv4Unspecified()
	}
	if err := x.socket.send(ctx, frame(src, m.ToBytes())); err != nil {
		return fmt.Errorf("send DHCP%s: %w", m.MessageType(), err)
	}
	x.log.Debugf("sent DHCP%s", m.MessageType())
	return nil
}

// receive returns the next answer to m, or nil once the deadline has passed.
// Every reply passes here as raw bytes before anything in it is believed.
func (x *exchange) receive(ctx context.Context, m *dhcpv4.DHCPv4, deadline time.Time) (*reply, error) {
	wait, cancel := context.WithDeadline(ctx, deadline)
	defer cancel()
	for late := false; !late; {
		packet, err := x.socket.receive(wait)
		switch {
		case ctx.Err() != nil:
			return nil, ctx.Err()
		case errors.Is(err, context.DeadlineExceeded):
			// A host busy loading drivers may wake late to an answer that came in time.
			if packet, late = x.socket.queued(), true; packet == nil {
				return nil, nil
			}
		case err != nil:
			return nil, fmt.Errorf("wait for an answer to DHCP%s: %w", m.MessageType(), err)
		}
		var r *reply
		sender, payload, err := unframe(packet)
		if err == nil {
			r, err = parseReply(sender, payload)
		}
		if err != nil {
			x.setback = fmt.Sprintf("a malformed reply was ignored: %v", err)
			x.log.Debugf("%s", x.setback)
		} else if r.answers(m) {
			x.log.Debugf("got DHCP%s from %s (address %s, iSCSI root path: %t)", r.MessageType(), r.server(), r.addr(), r.hasRootPath())
			return r, nil
		}
	}
	return nil, nil
}

func (x *exchange) lease(r *reply, addr netip.Addr, asked time.Time) *Lease {
	l, malformed := r.lease(addr, asked)
	warn := x.log.Infof
	if x.held != nil {
		warn = x.log.Debugf // it was said when the lease was new
	}
	for _, code := range malformed {
		warn("ignoring malformed option %d from DHCP server %s; correct it there", code, l.Server)
	}
	return l
}

func (x *exchange) waiting(what string) {
	if x.setback != "" {
		what += " (" + x.setback + ")"
	}
	if x.Waiting != nil {
		x.Waiting(progress.Plain(what))
	}
}

func unanswered(m *dhcpv4.DHCPv4, sent int) string {
	what := fmt.Sprintf("no answer to %d DHCP%s", sent, m.MessageType())
	if sent > 1 {
		what += "s"
	}
	return what
}
