// Package hostport reads the addresses of servers, whose port may be left out.
package hostport

import (
	"net/netip"
	"strings"

	"github.com/iscsiboot/iscsiboot/rootpath"
)

// Parse reads host, host:port, or an IPv6 address with or without brackets.
func Parse(s string, defaultPort uint16) (rootpath.Portal, error) {
	if addr, err := netip.ParseAddr(s); err == nil {
		return rootpath.Portal{Host: addr.Unmap().String(), Port: defaultPort}, nil
	}
	portal, err := rootpath.ParsePortal(s)
	if strings.LastIndexByte(strings.TrimSuffix(s, ":"), ':') <= strings.LastIndexByte(s, ']') {
		portal.Port = defaultPort
	}
	return portal, err
}

// OnLinks returns addr or, if it is link-local and names no interface, the
// address that it is on each of interfaces.
func OnLinks(addr netip.Addr, interfaces []string) []netip.Addr {
	if !addr.Is6() || !addr.IsLinkLocalUnicast() || addr.Zone() != "" || len(interfaces) == 0 {
		return []netip.Addr{addr}
	}
	addrs := make([]netip.Addr, len(interfaces))
	for i, name := range interfaces {
		addrs[i] = addr.WithZone(name)
	}
	return addrs
}
