package sa

import (
	"net/netip"
	"slices"
	"strings"
)

// location is a URL cut round its host, if that is an address.
type location struct {
	before string
	addr   netip.Addr
	after  string
}

func locate(url string) location {
	scheme, rest, _ := strings.Cut(url, "://")
	end := strings.IndexAny(rest+"/", ":/")
	if strings.HasPrefix(rest, "[") {
		end = strings.IndexByte(rest, ']') + 1
	}
	addr, _ := netip.ParseAddr(strings.Trim(rest[:end], "[]"))
	return location{scheme + "://", addr, rest[end:]}
}

// at returns the URL with another address.
func (l location) at(addr netip.Addr) string { return l.before + urlHost(addr) + l.after }

// urlHost writes an address as in a URL (RFC 3111 section 3).
func urlHost(addr netip.Addr) string {
	if addr.Is6() {
		return "[" + addr.WithZone("").String() + "]"
	}
	return addr.String()
}

// urls returns those at which the peer can use s: one for each address that a
// wildcard stands for, and none that has no meaning where the peer is (RFC 3111
// section 4.2.3).
func (s *service) urls(via arrival) (urls []string) {
	switch addr := s.location.addr.WithZone(""); {
	case addr.IsUnspecified():
		for _, own := range via.Reachable {
			if own.Is4() == addr.Is4() {
				urls = append(urls, s.location.at(own))
			}
		}
		return urls
	case addr.IsLoopback() && !via.Peer.IsLoopback():
		return nil
	case addr.Is6() && addr.IsLinkLocalUnicast():
		if !via.Peer.IsLinkLocalUnicast() || slices.Contains(via.Own, addr) && !slices.Contains(via.OnLink, addr) {
			return nil
		}
	}
	return []string{s.URL}
}

// registeredAt returns the services that a URL from a reply stands for.
func (a *Agent) registeredAt(url string, own []netip.Addr) []*service {
	l := locate(url)
	if !slices.Contains(own, l.addr) {
		return a.byURL[url]
	}
	wildcard := netip.IPv6Unspecified()
	if l.addr.Is4() {
		wildcard = netip.IPv4Unspecified()
	}
	return slices.Concat(a.byURL[url], a.byURL[l.at(wildcard)])
}
