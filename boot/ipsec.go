package boot

import (
	"context"
	"errors"
	"net/netip"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/iscsiboot/iscsiboot/discovery"
	"github.com/iscsiboot/iscsiboot/internal/ipsec"
	"github.com/iscsiboot/iscsiboot/internal/iscsi"
	"github.com/iscsiboot/iscsiboot/internal/sessions"
	"github.com/iscsiboot/iscsiboot/internal/slp"
	"github.com/iscsiboot/iscsiboot/internal/supervisor"
	"github.com/iscsiboot/iscsiboot/rootpath"
)

// protectedMark ends the request in the record of a session that is in ESP.
const protectedMark = " ipsec"

// agentGrace is how long the other agents may take once one has an association.
const agentGrace = 2 * time.Second

// ipsecError makes a refused key count as a refused CHAP secret does.
type ipsecError struct{ error }

func (e ipsecError) Is(target error) bool {
	return target == iscsi.ErrAuth && errors.Is(e.error, ipsec.ErrAuth)
}

// startIPsec leaves r.ipsec nil unless there is a key.
func (r *run) startIPsec() (err error) {
	s := r.settings.Policy.IPsec
	if s.Key == "" {
		return nil
	}
	cfg := ipsec.Config{Key: s.Key, ID: s.ID, PeerID: s.PeerID, Rekey: s.Rekey}
	if r.initramfs {
		cfg.Spare = supervisor.Spare
	}
	if r.ipsec, err = ipsec.Start(cfg, r.log); err != nil {
		return final(stageSettings, exitSettings, "iscsiboot.ipsec.psk is set, but %w", err)
	}
	return nil
}

// stopIPsec ends charon and removes the policies, unless a session needs them.
func (r *run) stopIPsec() {
	if r.ipsec != nil && !r.keepIPsec {
		r.ipsec.Close()
	}
}

// secure comes before the first packet of a socket to a target.
func (r *run) secure(ctx context.Context, to netip.AddrPort, socket syscall.RawConn) error {
	if r.ipsec == nil {
		return nil
	}
	// A socket that lingered after its close could outlast the policies.
	_ = socket.Control(func(fd uintptr) {
		_ = unix.SetsockoptLinger(int(fd), unix.SOL_SOCKET, unix.SO_LINGER, &unix.Linger{Onoff: 1}) // Close looks for those that do
	})
	if err := r.ipsec.Protect(ctx, to); err != nil {
		return ipsecError{err}
	}
	return nil
}

// protectExisting refuses a session that runs in clear, and takes charge of
// the association of one whose charon has gone with its supervisor.
func (r *run) protectExisting(ctx context.Context, s sessions.Session) error {
	if r.ipsec == nil {
		return nil
	}
	if s.Record == nil || !strings.HasSuffix(s.Record.Request, protectedMark) {
		return final(stageLogin, exitAuth, "session %d to %s exists already, and was made without IPsec; log out of it first", s.ID, s.Target)
	}
	to, err := netip.ParseAddrPort(s.Portal.String())
	if err != nil || s.Record.Supervised() || r.proxied() {
		return nil // if need be, reconnecting will see to it
	}
	r.ipsec.SetName(s.Initiator)
	if err := r.ipsec.Protect(ctx, to); errors.Is(err, ipsec.ErrAuth) {
		return final(stageLogin, exitAuth, "%w", err)
	} else if err != nil {
		r.report.note("warning: %v", err)
	}
	return nil
}

// find runs one round of discovery. Under IPsec it asks by unicast, and only
// the agents with which there is an association (RFC 4018 section 6.1).
func (r *run) find(ctx context.Context, cfg discovery.Config, q discovery.Query) ([]discovery.Candidate, error) {
	if r.ipsec == nil {
		return discovery.Find(ctx, cfg, q)
	}
	r.ipsec.SetName(q.Initiator)
	cfg.SLP.NoMulticast = true
	if err := r.protectAgents(ctx, &cfg); err != nil {
		return nil, err
	}
	return discovery.Find(ctx, cfg, q)
}

// protectAgents replaces the agents in cfg by the addresses that are protected.
func (r *run) protectAgents(ctx context.Context, cfg *discovery.Config) error {
	type outcome struct {
		list *[]string
		to   netip.AddrPort
		err  error
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	outcomes, n := make(chan outcome), 0
	for _, kind := range []struct {
		list *[]string
		port uint16
	}{{&cfg.SLP.Agents, slp.Port}} {
		for _, agent := range *kind.list {
			n++
			go func() {
				to, err := r.protectAgent(ctx, agent, kind.port)
				outcomes <- outcome{kind.list, to, err}
			}()
		}
		*kind.list = nil
	}
	if n == 0 {
		return errors.New("IPsec cannot protect multicast, and no discovery agent is known; set iscsiboot.slp.agent, or DHCP option 78")
	}
	var failure error
	protected := false
	for range n {
		switch o := <-outcomes; {
		case o.err == nil:
			*o.list, protected = append(*o.list, o.to.String()), true
			time.AfterFunc(agentGrace, cancel)
		case failure == nil || errors.Is(o.err, ipsec.ErrAuth):
			failure = o.err
		}
	}
	switch {
	case protected && failure != nil:
		r.report.note("discovery: passing over an agent: %v", failure)
	case errors.Is(failure, ipsec.ErrAuth):
		// DHCP may name a better agent next time.
		return &Error{Stage: stageDiscovery, ExitCode: exitAuth, Err: failure, final: len(r.settings.SLPAgents) > 0}
	case failure != nil:
		return failure
	}
	return nil
}

// protectAgent returns the first address of host or host:port that has an association.
func (r *run) protectAgent(ctx context.Context, agent string, port uint16) (to netip.AddrPort, err error) {
	if addr, err := netip.ParseAddr(agent); err == nil {
		agent = netip.AddrPortFrom(addr, port).String()
	}
	portal, err := rootpath.ParsePortal(agent)
	if err != nil {
		return to, err
	}
	if strings.LastIndexByte(agent, ':') > strings.LastIndexByte(agent, ']') {
		port = portal.Port
	}
	addrs, err := r.resolver().LookupNetIP(ctx, "ip", portal.Host)
	if err != nil {
		return to, r.explainDial(portal, err)
	}
	for _, addr := range addrs {
		to = netip.AddrPortFrom(addr.Unmap(), port)
		if err = r.guard.Believes("discovery agent", to.Addr()); err == nil {
			if err = r.ipsec.Protect(ctx, to); err == nil {
				break
			}
		}
	}
	return to, err
}
