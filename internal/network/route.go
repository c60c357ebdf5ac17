package network

import (
	"cmp"
	"errors"
	"net/netip"
	"slices"

	"github.com/jsimonetti/rtnetlink/v2"
	"golang.org/x/sys/unix"
)

// maxClashes bounds the search for a free metric while others add routes too.
const maxClashes = 256

// Route leads to Dest through Router, or directly if Router is the zero Addr.
type Route struct {
	Dest   netip.Prefix
	Router netip.Addr
}

// SetRoutes makes routes the DHCP routes of the address src on a link. It
// removes the others that it gave to src or to one of former.
//
// No other route is displaced: a new one goes behind those that lead to the
// same place. A route that fails does not keep the rest out; the error is the
// first one's.
func SetRoutes(index int, src netip.Prefix, former []netip.Addr, routes []Route) error {
	return change("set routes", func(c *rtnetlink.Conn) error {
		table, err := c.Route.ListMatch(&rtnetlink.RouteMessage{Family: family(src.Addr())})
		if err != nil {
			return err
		}
		var failure error
		present := map[Route]bool{}
		behind := map[netip.Prefix]uint32{} // the first metric behind all that stay
		vacated := map[netip.Prefix]uint32{}
		for _, m := range table {
			if m.Table != unix.RT_TABLE_MAIN {
				continue
			}
			r, from := routeOf(m), addrOf(m.Attributes.Src)
			onLink := int(m.Attributes.OutIface) == index
			switch {
			case onLink && from == src.Addr() && slices.Contains(routes, r):
				present[r] = true
			case onLink && m.Protocol == unix.RTPROT_DHCP && (from == src.Addr() || slices.Contains(former, from)):
				m.Flags &= unix.RTNH_F_ONLINK // the rest is state, which requests may not carry
				failure = cmp.Or(failure, explain("remove the one to "+r.Dest.String(), c.Route.Delete(&m)))
				if _, ok := vacated[r.Dest]; !ok {
					vacated[r.Dest] = m.Attributes.Priority
				}
				continue
			}
			behind[r.Dest] = max(behind[r.Dest], m.Attributes.Priority+1, m.Attributes.Priority)
		}
		for _, r := range routes {
			if present[r] {
				continue
			}
			present[r] = true
			metric, ok := vacated[r.Dest] // a corrected route keeps its place
			if !ok {
				metric = behind[r.Dest]
			}
			failure = cmp.Or(failure, explain("add the one to "+r.Dest.String(), addRoute(c, index, src, r, metric)))
		}
		return failure
	})
}

func addRoute(c *rtnetlink.Conn, index int, src netip.Prefix, r Route, metric uint32) error {
	m := &rtnetlink.RouteMessage{
		Family: family(src.Addr()), DstLength: uint8(r.Dest.Bits()),
		Table: unix.RT_TABLE_MAIN, Protocol: unix.RTPROT_DHCP, Type: unix.RTN_UNICAST,
		Attributes: rtnetlink.RouteAttributes{
			Dst: r.Dest.Addr().AsSlice(), Src: src.Addr().AsSlice(), Gateway: r.Router.AsSlice(),
			OutIface: uint32(index), Priority: metric,
		},
	}
	switch {
	case !r.Router.IsValid():
		m.Scope = unix.RT_SCOPE_LINK
	case !src.Contains(r.Router):
		m.Flags = unix.RTNH_F_ONLINK // as with the /32 leases that clouds give
	}
	err := c.Route.Add(m)
	for clashes := 0; errors.Is(err, unix.EEXIST) && clashes < maxClashes; clashes++ {
		m.Attributes.Priority++
		err = c.Route.Add(m)
	}
	return err
}

func routeOf(m rtnetlink.RouteMessage) Route {
	dest := addrOf(m.Attributes.Dst)
	if !dest.IsValid() {
		if dest = netip.IPv4Unspecified(); m.Family == unix.AF_INET6 {
			dest = netip.IPv6Unspecified()
		}
	}
	return Route{netip.PrefixFrom(dest, int(m.DstLength)), addrOf(m.Attributes.Gateway)}
}
