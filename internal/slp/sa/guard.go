package sa

import (
	"hash/maphash"
	"net/netip"
	"slices"
	"time"
)

// Replies by UDP to one address. A host that boots needs a handful.
const (
	replyBurst    = 200
	replyInterval = time.Second / 50
)

// limiter is a token bucket for each source. Sources share a fixed number of
// buckets by a secret hash, so forged ones cost no memory and evict nobody.
type limiter struct {
	seed  maphash.Seed
	start time.Time
	full  [1 << 16]time.Duration // when each will be, after start
}

func newLimiter(now time.Time) *limiter { return &limiter{seed: maphash.MakeSeed(), start: now} }

func (l *limiter) bucket(source netip.Addr) *time.Duration {
	return &l.full[uint16(maphash.Comparable(l.seed, source.As16()))]
}

func (l *limiter) allows(source netip.Addr, now time.Time) bool {
	return *l.bucket(source)-now.Sub(l.start) <= (replyBurst-1)*replyInterval
}

func (l *limiter) charge(source netip.Addr, now time.Time) {
	full := l.bucket(source)
	*full = max(*full, now.Sub(l.start)) + replyInterval
}

func within(networks []netip.Prefix, addr netip.Addr) bool {
	return slices.ContainsFunc(networks, func(p netip.Prefix) bool { return p.Contains(addr.WithZone("")) })
}

// attached reports whether no router lies between the link and a peer.
func (l *link) attached(peer netip.Addr) bool {
	return peer.IsLinkLocalUnicast() || within(l.networks, peer) || within(l.onLink, peer)
}

// admits reports whether a peer on a link may be answered, and says why not.
func (s *Server) admits(peer netip.Addr, l *link) bool {
	if l.attached(peer) || within(s.cfg.Allow, peer) || slices.Contains(s.links.Load().own, peer) {
		return true
	}
	s.complain("ignoring %s, which is not on a directly attached network; to answer it, give its network to --allow", peer)
	return false
}

// complain warns at most once a minute, since strangers choose how often.
func (s *Server) complain(format string, peer netip.Addr) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if time.Since(s.complained) < time.Minute {
		s.cfg.Log.Debugf(format, peer)
		return
	}
	s.complained = time.Now()
	s.cfg.Log.Infof("warning: "+format, peer)
}
