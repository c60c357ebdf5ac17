package dhcp

import (
	"net/netip"
	"slices"

	"github.com/insomniacslk/dhcp/dhcpv4"
)

func (l *Lease) readRouter(v []byte) bool {
	routers, ok := addrList(v)
	if len(routers) > 0 {
		l.Routes = []Route{l.route(netip.PrefixFrom(netip.IPv4Unspecified(), 0), routers[0])}
	}
	return ok
}

func (l *Lease) readRoutes(v []byte) bool {
	var sent dhcpv4.Routes
	if sent.FromBytes(v) != nil {
		return false
	}
	var routes []Route
	for _, r := range sent {
		bits, _ := r.Dest.Mask.Size()
		router := addrOf(r.Router)
		if !isHost(router) && !router.IsUnspecified() {
			return false
		}
		routes = append(routes, l.route(netip.PrefixFrom(addrOf(r.Dest.IP), bits).Masked(), router))
	}
	l.Routes = routes
	return true
}

// route reads two routers as "on the link": 0.0.0.0 (RFC 3442) and the
// host's own address, which is how Windows writes it.
func (l *Lease) route(dest netip.Prefix, router netip.Addr) Route {
	if router.IsUnspecified() || router == l.Addr.Addr() {
		return Route{Dest: dest}
	}
	return Route{Dest: dest, Router: router}
}

// readWindowsRoutes adds to the router of option 3, as Windows does.
func (l *Lease) readWindowsRoutes(v []byte) bool {
	earlier := l.Routes
	if !l.readRoutes(v) {
		return false
	}
	for _, r := range earlier {
		if !slices.ContainsFunc(l.Routes, func(later Route) bool { return later.Dest == r.Dest }) {
			l.Routes = append(l.Routes, r)
		}
	}
	return true
}

// readClassfulRoutes reads option 33 (RFC 2132 section 5.8). A destination is a
// whole network of its class, or else one host.
func (l *Lease) readClassfulRoutes(v []byte) bool {
	pairs, ok := addrList(v)
	if !ok || len(v) != 4*len(pairs) || len(pairs)%2 != 0 {
		return false
	}
	for pair := range slices.Chunk(pairs, 2) {
		dest := classful(pair[0])
		if dest != dest.Masked() {
			dest = netip.PrefixFrom(pair[0], 32)
		}
		l.Routes = append(l.Routes, l.route(dest, pair[1]))
	}
	return true
}
