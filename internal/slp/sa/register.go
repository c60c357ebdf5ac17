package sa

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/iscsiboot/iscsiboot/internal/backoff"
	"github.com/iscsiboot/iscsiboot/internal/slp"
)

const (
	// maxLifetime is how many seconds a Directory Agent goes on offering the
	// targets of a server that has crashed.
	maxLifetime = 900
	// withdrawTimeout is how long a Directory Agent can delay our exit.
	withdrawTimeout = 3 * time.Second
)

// directory keeps one Directory Agent up to date, over TCP.
type directory struct {
	server *Server
	addr   netip.Addr
	booted uint32
	scopes []string  // as it advertised them
	heard  time.Time // guarded by the mutex of [directories]
	wake   chan struct{}
	forget func()

	held map[listing]held
	xid  uint16
	// warned says that the log has told of the policy that the agent was sent.
	warned bool
}

type listing struct{ url, language string }

// held is a registration that was sent.
type held struct {
	slp.SrvReg
	renew time.Time
}

// keep returns when ctx ends, or the agent has been out of reach for so long
// that it holds nothing of ours.
func (d *directory) keep(ctx context.Context) {
	d.held = map[listing]held{}
	retry := backoff.Backoff{First: retryAfter, Max: time.Minute}
	var failing time.Time
	for err := stagger(ctx); err == nil; {
		pause := &retry
		switch problem := d.update(ctx, d.wanted); {
		case ctx.Err() != nil:
			return
		case problem == nil:
			retry.Reset()
			failing = time.Time{}
			pause = &backoff.Backoff{First: d.untilRenewal(), Max: seekEvery}
		case failing.IsZero():
			failing = time.Now()
			d.server.cfg.Log.Infof("warning: registering with Directory Agent %s: %v; trying again", d.addr, problem)
		case time.Since(failing) > maxLifetime*time.Second:
			return
		}
		err = pause.Wait(ctx, d.wake)
	}
}

func (d *directory) untilRenewal() time.Duration {
	wait := seekEvery
	for _, h := range d.held {
		wait = min(wait, time.Until(h.renew))
	}
	return max(wait, time.Second) // RFC 2608 section 8.3
}

func (d *directory) withdraw(ctx context.Context) {
	if len(d.held) == 0 {
		return
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), withdrawTimeout)
	defer cancel()
	if err := d.update(ctx, func(netip.Addr) map[listing]slp.SrvReg { return nil }); err != nil {
		d.server.cfg.Log.Infof("warning: withdrawing from Directory Agent %s: %v; the registrations expire within %d s", d.addr, err, maxLifetime)
	}
}

// wanted returns what the agent should hold. A wildcard portal stands for the
// addresses of the interface that leads to it.
func (d *directory) wanted(local netip.Addr) map[listing]slp.SrvReg {
	via := arrival{Reachable: slices.DeleteFunc(slices.Clone(d.server.links.Load().byAddr(local).addrs), netip.Addr.IsLinkLocalUnicast)}
	theirs := map[string]bool{}
	for _, escaped := range d.scopes {
		if scope, err := unescape(escaped); err == nil {
			theirs[fold(scope)] = true
		}
	}
	wanted := map[listing]slp.SrvReg{}
	for _, s := range d.server.agent.Load().services {
		var scopes []string
		for i, scope := range s.Scopes {
			if theirs[s.scopes[i]] {
				scopes = append(scopes, slp.EscapeScope(scope))
			}
		}
		if len(scopes) == 0 {
			continue
		}
		for _, url := range s.urls(via) {
			entry := slp.URLEntry{Lifetime: min(s.Lifetime, maxLifetime), URL: url}
			wanted[listing{url, s.Language}] = slp.SrvReg{Entry: entry, Type: s.Type, Scopes: scopes, Attributes: s.attributeList()}
		}
	}
	return wanted
}

// attributeList holds the policy too, or the agent could not answer a host that
// boots. It cannot search networks in auth-addr, so any address may have access.
func (s *service) attributeList() string {
	list := make([]string, len(s.Attributes))
	for i, a := range s.Attributes {
		if a.Tag == tagAuthAddr && slices.ContainsFunc(a.Values, func(v string) bool { return strings.Contains(v, "/") }) {
			a.Values = []string{"any"}
		}
		list[i] = a.listed()
	}
	return strings.Join(list, ",")
}

// update sends what has changed or is due for renewal.
func (d *directory) update(ctx context.Context, want func(local netip.Addr) map[listing]slp.SrvReg) error {
	dialer := net.Dialer{Timeout: exchangeTimeout}
	conn, err := dialer.DialContext(ctx, "tcp", netip.AddrPortFrom(d.addr, slp.Port).String())
	if err != nil {
		return err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { conn.Close() })()
	wanted := want(addrOf(conn.LocalAddr()))

	var added, withdrawn int
	for key, h := range d.held {
		// Scopes cannot be changed in place (RFC 2608 section 8.3).
		if reg, ok := wanted[key]; ok && slices.Equal(reg.Scopes, h.Scopes) {
			continue
		}
		if _, err := d.send(conn, key, &slp.SrvDeReg{Scopes: h.Scopes, URL: key.url}); err != nil {
			return err
		}
		// That took every language with it.
		for _, s := range d.server.agent.Load().registeredAt(key.url, d.server.links.Load().own) {
			if other, ok := d.held[listing{key.url, s.Language}]; ok {
				d.held[listing{key.url, s.Language}] = held{SrvReg: other.SrvReg}
			}
		}
		delete(d.held, key)
		withdrawn++
	}
	for key, reg := range wanted {
		h, ok := d.held[key]
		lifetime := time.Duration(reg.Entry.Lifetime) * time.Second
		same := ok && h.Entry == reg.Entry && h.Type == reg.Type && h.Attributes == reg.Attributes
		if same && time.Until(h.renew) > lifetime/6 { // or else it goes with this batch
			continue
		}
		d.warnOfPolicy(key.url)
		d.held[key] = held{SrvReg: reg} // it may take effect though no answer comes
		taken, err := d.send(conn, key, &reg)
		if err != nil {
			return err
		}
		d.held[key] = held{reg, time.Now().Add(lifetime / 2)}
		if taken && !same {
			added++
		}
	}
	if added+withdrawn > 0 {
		d.server.cfg.Log.Infof("Directory Agent %s: %d registered, %d withdrawn", d.addr, added, withdrawn)
	}
	return nil
}

// warnOfPolicy says once that the agent gets what RFC 4018 section 6 wants only in IPsec.
func (d *directory) warnOfPolicy(url string) {
	hasPolicy := func(s *service) bool {
		return slices.ContainsFunc(s.Attributes, func(a Attribute) bool { return isPolicy(a.Tag) })
	}
	if !d.warned && slices.ContainsFunc(d.server.agent.Load().registeredAt(url, d.server.links.Load().own), hasPolicy) {
		d.warned = true
		d.server.cfg.Log.Infof("warning: Directory Agent %s is sent boot-list and auth-*, in clear unless this server has IPsec with it, "+
			"and may hand them to anyone; --da names the only agents to trust", d.addr)
	}
}

// send reports whether the agent took a request. One that it will never take is
// no error, so that the others still go.
func (d *directory) send(conn net.Conn, key listing, body slp.Body) (bool, error) {
	refused := func(why error) (bool, error) {
		d.server.cfg.Log.Infof("warning: Directory Agent %s does not take %s: %v", d.addr, key.url, why)
		return false, nil
	}
	d.xid = d.xid%(1<<16-1) + 1
	request, err := slp.Message{Header: slp.Header{XID: d.xid, Language: key.language}, Body: body}.Encode()
	if err != nil {
		return refused(err)
	}
	if err := conn.SetDeadline(time.Now().Add(exchangeTimeout)); err != nil {
		return false, err
	}
	if _, err := conn.Write(request); err != nil {
		return false, err
	}
	frame, err := slp.ReadFrame(conn, maxRequest)
	if err != nil {
		return false, fmt.Errorf("no acknowledgement: %w", err)
	}
	reply, _ := slp.Decode(frame) // on an error, the body is no SrvAck
	switch ack, ok := reply.Body.(*slp.SrvAck); {
	case !ok || reply.XID != d.xid:
		return false, errors.New("the answer is not an acknowledgement")
	case ack.Error == slp.DABusyNow || ack.Error == slp.InternalError:
		return false, ack.Error
	case ack.Error != 0:
		return refused(ack.Error)
	}
	return true, nil
}
