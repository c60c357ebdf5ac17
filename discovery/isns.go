package discovery

import (
	"context"
	"errors"
	"fmt"
	"math"
	"net"
	"net/netip"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/iscsiboot/iscsiboot/internal/isns"
	"github.com/iscsiboot/iscsiboot/internal/network/hostport"
	"github.com/iscsiboot/iscsiboot/internal/progress"
	"github.com/iscsiboot/iscsiboot/internal/slp"
	"github.com/iscsiboot/iscsiboot/internal/slp/ua"
	"github.com/iscsiboot/iscsiboot/internal/stage/cause"
	"github.com/iscsiboot/iscsiboot/rootpath"
)

const (
	// classISNS comes after every SLP filter.
	classISNS = 100

	attrPriority = "server-priority"
	maxServers   = 8

	// replyFactor is how many times longer a server is awaited once it has
	// replied: it is alive, and large domains take time.
	replyFactor = 4
)

var errNotBelieved = errors.New("not trusted")

// findISNS returns neither offers nor an error if it knows of no server.
func (r *round) findISNS(ctx context.Context) ([]*offer, error) {
	if r.Initiator == "" {
		return nil, nil // a query must have a source
	}
	var servers []*attempt
	for _, name := range r.ISNS {
		server, err := hostport.Parse(name, isns.Port)
		if err != nil {
			return nil, fmt.Errorf("iSNS server: %w", err)
		}
		servers = r.withServer(servers, server)
	}
	if servers == nil {
		if servers = r.serversBySLP(ctx); servers == nil {
			return nil, nil
		}
	}
	r.hasServer.Store(true)
	if offers := r.failOver(ctx, servers); offers != nil {
		return offers, nil
	}
	return nil, r.explainISNS(servers)
}

// withServer adds server, on each interface if it is link-local.
func (r *round) withServer(servers []*attempt, server rootpath.Portal) []*attempt {
	addr, _ := netip.ParseAddr(server.Host)
	for _, addr := range hostport.OnLinks(addr, r.Interfaces) {
		if addr.IsValid() {
			server.Host = addr.String()
		}
		if len(servers) < maxServers {
			servers = append(servers, &attempt{server: server})
		}
	}
	return servers
}

// serversBySLP finds iSNS servers, best first (RFC 4018 section 5.3).
func (r *round) serversBySLP(ctx context.Context) []*attempt {
	if !r.Describe {
		// Where SLP has the target, a server found this way would answer too
		// late to count. A boot saves the packets and the processor time.
		headStart := time.NewTimer(r.timing.Window())
		defer headStart.Stop()
		select {
		case <-headStart.C:
		case <-r.slpDone:
		case <-ctx.Done():
		}
		if r.hasTarget.Load() || ctx.Err() != nil {
			return nil
		}
	}
	answers, _ := ua.Search(ctx, r.userAgent, &ua.Request{
		Type:     slp.TypeManagement,
		Filters:  []ua.Filter{{Predicate: slp.Equals("protocols", "isns")}},
		Quiet:    true, // the search for targets explains what is wrong with SLP
		Optional: r.hasTarget.Load,
		Check: func(url string, agent netip.Addr) error {
			_, err := r.advertisedServer(url, agent)
			if err == nil {
				r.hasServer.Store(true)
			}
			return err
		},
	})
	var offers []*offer
	several := false
	for _, answer := range answers {
		o, _ := r.advertisedServer(answer.URL, answer.Agent.Addr())
		offers = append(offers, o)
		several = several || o.Portal != offers[0].Portal
	}
	if several {
		for i, attributes := range ua.Attributes(ctx, r.userAgent, answers, attrPriority) {
			priority, err := strconv.ParseUint(slp.Attribute(attributes, attrPriority), 10, 31)
			if offers[i].class = int(priority); err != nil {
				offers[i].class = math.MaxInt32
			}
		}
	}
	var servers []*attempt
	for _, o := range rank(offers) {
		servers = r.withServer(servers, o.Portal)
	}
	return servers
}

// advertisedServer returns an offer with no target, so that servers can be ranked.
func (r *round) advertisedServer(url string, agent netip.Addr) (*offer, error) {
	scheme, rest, _ := strings.Cut(url, "://")
	hostPort, _, _ := strings.Cut(rest, "/")
	server, err := hostport.Parse(hostPort, isns.Port)
	o := newOffer(server, "", "slp", agent)
	if !strings.EqualFold(scheme, slp.TypeManagement) {
		err = errors.New("no management service")
	} else if addr, _ := netip.ParseAddr(o.Portal.Host); addr.IsValid() && !r.believes(addr) {
		err = errNotBelieved
	}
	return o, err
}

// attempt is the asking of one server.
type attempt struct {
	server  rootpath.Portal
	replied atomic.Bool
	offers  []*offer
	err     error
}

// failOver asks servers in order, and returns the first offers. The next server
// joins in when one has failed, has no target or is slow.
func (r *round) failOver(ctx context.Context, attempts []*attempt) []*offer {
	var running sync.WaitGroup
	defer running.Wait()
	ctx, cancel := context.WithTimeout(ctx, replyFactor*r.timing.Round)
	defer cancel()
	ended := make(chan int, len(attempts))
	next := time.NewTimer(0)
	defer next.Stop()
	for started, finished, waits := 0, 0, 0; finished < len(attempts); {
		select {
		case <-next.C:
			if waits++; started > 0 && waits < replyFactor && attempts[started-1].replied.Load() {
				next.Reset(r.timing.Widen)
			} else if i := started; i < len(attempts) {
				running.Go(func() {
					attempts[i].offers, attempts[i].err = r.askISNS(ctx, attempts[i])
					ended <- i
				})
				started, waits = started+1, 0
				next.Reset(r.timing.Widen)
			}
		case i := <-ended:
			if attempts[i].err == nil {
				return attempts[i].offers
			}
			progress.Log(r.Log).Debugf("discovery: iSNS: %v: %s", attempts[i].server, progress.Brief(attempts[i].err))
			if finished++; i == started-1 {
				waits = replyFactor
				next.Reset(0)
			}
		}
	}
	return nil
}

// askISNS returns at least one offer, or an error.
func (r *round) askISNS(ctx context.Context, a *attempt) ([]*offer, error) {
	log := progress.Log(r.Log)
	log.Debugf("discovery: iSNS: asking %v", a.server)
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	silence := time.AfterFunc(r.timing.Round, cancel)
	defer silence.Stop()
	// Control sees each address of a name before anything is sent to it.
	dialer := net.Dialer{Resolver: r.Resolver, Control: func(_, address string, _ syscall.RawConn) error {
		to, _ := netip.ParseAddrPort(address)
		if !r.believes(to.Addr()) {
			return errNotBelieved
		}
		if r.ProtectISNS != nil {
			return r.ProtectISNS(ctx, to)
		}
		return nil
	}}
	conn, err := dialer.DialContext(ctx, "tcp", a.server.String())
	if err != nil {
		return nil, orSilence(ctx, err)
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { conn.Close() })()
	local, _ := netip.ParseAddrPort(conn.LocalAddr().String())
	remote, _ := netip.ParseAddrPort(conn.RemoteAddr().String())
	client := isns.Client{Conn: conn, Local: local, Initiator: r.Initiator, Replied: func() { silence.Stop(); a.replied.Store(true) }}
	var targets []*isns.Target
	if r.Target != "" {
		targets, err = client.Target(r.Target)
	} else {
		targets, err = client.BootTargets()
	}
	if client.Registered {
		log.Debugf("discovery: iSNS: %v answers only registered nodes, so %s was registered", a.server, r.Initiator)
	}
	if err != nil {
		return nil, orSilence(ctx, err)
	}
	log.Debugf("discovery: iSNS: %v answers with %d targets", a.server, len(targets))
	return r.isnsOffers(targets, remote.Addr())
}

func orSilence(ctx context.Context, err error) error {
	if ctx.Err() != nil {
		return errors.New("no answer")
	}
	return err
}

func (r *round) isnsOffers(targets []*isns.Target, server netip.Addr) (offers []*offer, _ error) {
	for _, t := range targets {
		for _, p := range t.Portals {
			if o := newOffer(p.Portal, t.Name, "isns", server); r.accepts(o) {
				o.class, o.Alias, o.PortalGroup = classISNS, t.Alias, p.Group
				offers = append(offers, o)
			}
		}
	}
	switch {
	case offers != nil:
		return offers, nil
	case targets != nil:
		return nil, fmt.Errorf("no match but %s at %v (%w)", targets[0].Name, targets[0].Portals[0].Portal, errNotAccepted)
	case r.Target == "":
		return nil, errors.New("this host's boot domains hold no registered target with a portal")
	}
	return nil, errors.New("no match")
}

func (r *round) explainISNS(attempts []*attempt) error {
	code, verdict := cause.ISNSSilent, "no iSNS server answered"
	advice := "Check that the server runs and that its TCP port is open"
	outcomes := make([]string, len(attempts))
	for i, a := range attempts {
		outcomes[i] = a.server.String() + ": " + progress.Brief(a.err)
		switch {
		case !a.replied.Load():
		case r.Target != "":
			code, verdict = cause.ISNSNoTarget, "no iSNS server shows target "+string(r.Target)+" to "+string(r.Initiator)
			advice = "Check that the target is registered, and that both are in one discovery domain"
		default:
			code, verdict = cause.ISNSNoTarget, "no target in iSNS lets "+string(r.Initiator)+" boot"
			advice = "Put this initiator name and its target in a discovery domain that has the boot feature"
		}
	}
	return explained(code, verdict, errors.New(progress.Plain(strings.Join(outcomes, "; "))), advice)
}
