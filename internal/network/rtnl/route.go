package rtnl

import (
	"cmp"
	"errors"
	"net/netip"
	"slices"

	"github.com/jsimonetti/rtnetlink/v2"
	"golang.org/x/sys/unix"
)

const (
	// maxClashes bounds the search for a free metric while others add routes too.
	maxClashes = 256
	// metric6 is what the kernel gives an IPv6 route without a metric.
	metric6 = 1024
	// SpareMetric is a Routing's Metric that lets a later route with none go
	// first. It is clear of those that network managers use.
	SpareMetric = 4000
)

// Route leads to Dest through Router, or directly if Router is the zero Addr.
type Route struct {
	Dest   netip.Prefix `json:"to"`
	Router netip.Addr   `json:"via"`
}

// Routing is the routes of one address.
type Routing struct {
	Index int // of the link
	Src   netip.Prefix
	// Leased routes replace those that Src or one of Former got from DHCP.
	// Others are only ever added.
	Leased bool
	Former []netip.Addr
	// Metric is the least that a new route gets.
	Metric uint32
	Routes []Route
}

// Apply displaces nobody else's route: a new one goes behind those that lead
// to the same place, unless Metric has left room before them. A route that
// fails does not keep the rest out; the error is the first one's.
func (want Routing) Apply() error {
	if len(want.Routes) == 0 && !want.Leased {
		return nil
	}
	table, err := mainTable(want.Src.Addr())
	if err != nil {
		return err
	}
	var failure error
	var present []Route
	vacated := map[netip.Prefix]uint32{}
	for _, m := range table {
		r, from := routeOf(m), addrOf(m.Attributes.Src)
		ownSource := from == want.Src.Addr()
		switch {
		case int(m.Attributes.OutIface) != want.Index || expires(m):
		case (ownSource || !from.IsValid() && m.Family == unix.AF_INET6) && slices.Contains(want.Routes, r):
			present = append(present, r)
		case want.Leased && m.Protocol == unix.RTPROT_DHCP && (ownSource || slices.Contains(want.Former, from)):
			m.Flags &= unix.RTNH_F_ONLINK // the rest is state, which requests may not carry
			failure = cmp.Or(failure, explain("remove the one to "+r.Dest.String(), request(&m, unix.RTM_DELROUTE, 0)))
			if _, ok := vacated[r.Dest]; !ok {
				vacated[r.Dest] = m.Attributes.Priority
			}
		}
	}
	for _, r := range want.Routes {
		if slices.Contains(present, r) {
			continue
		}
		present = append(present, r)
		metric, ok := vacated[r.Dest] // a corrected route keeps its place
		if !ok {
			metric = want.place(table, r.Dest)
		}
		failure = cmp.Or(failure, explain("add the one to "+r.Dest.String(), want.add(r, metric)))
	}
	return explain("set routes", failure)
}

// place returns the first metric behind the routes to dest that must stay ahead.
func (want Routing) place(table []rtnetlink.RouteMessage, dest netip.Prefix) uint32 {
	metric := want.Metric
	if dest.Addr().Is6() {
		metric += metric6
	}
	spare := metric + SpareMetric
	for _, m := range table {
		p := m.Attributes.Priority
		if routeOf(m).Dest == dest && (p < spare || p >= spare+maxClashes) {
			metric = max(metric, p, p+1)
		}
	}
	return metric
}

func (want Routing) add(r Route, metric uint32) error {
	m := &rtnetlink.RouteMessage{
		Family: family(want.Src.Addr()), DstLength: uint8(r.Dest.Bits()),
		Table: unix.RT_TABLE_MAIN, Protocol: unix.RTPROT_STATIC, Type: unix.RTN_UNICAST,
		Attributes: rtnetlink.RouteAttributes{
			Dst: r.Dest.Addr().AsSlice(), Gateway: r.Router.AsSlice(), OutIface: uint32(want.Index), Priority: metric,
		},
	}
	if want.Leased {
		m.Protocol = unix.RTPROT_DHCP
	}
	// IPv6 prefers the link's own address anyway, and refuses one that is brand new.
	if want.Src.Addr().Is4() {
		m.Attributes.Src = want.Src.Addr().AsSlice()
	}
	switch {
	case !r.Router.IsValid():
		m.Scope = unix.RT_SCOPE_LINK
	case !want.Src.Contains(r.Router) && (r.Router.Is4() || !r.Router.IsLinkLocalUnicast()):
		m.Flags = unix.RTNH_F_ONLINK // as with the /32 leases that clouds give
	}
	err := request(m, unix.RTM_NEWROUTE, create)
	for clashes := 0; errors.Is(err, unix.EEXIST) && clashes < maxClashes; clashes++ {
		m.Attributes.Priority++
		err = request(m, unix.RTM_NEWROUTE, create)
	}
	return err
}

// Entry is a route in the kernel's main table.
type Entry struct {
	Route
	Index  int // of its link
	Metric uint32
	// Expires is true of what a router advertised.
	Expires bool
}

// Routes lists the routes of addr's family.
func Routes(addr netip.Addr) (entries []Entry, err error) {
	table, err := mainTable(addr)
	for _, m := range table {
		entries = append(entries, Entry{routeOf(m), int(m.Attributes.OutIface), m.Attributes.Priority, expires(m)})
	}
	return entries, err
}

func mainTable(like netip.Addr) (table []rtnetlink.RouteMessage, err error) {
	all, err := dump[rtnetlink.RouteMessage](unix.RTM_GETROUTE)
	for _, m := range all {
		if m.Table == unix.RT_TABLE_MAIN && m.Family == family(like) {
			table = append(table, m)
		}
	}
	return table, explain("list routes", err)
}

// expires goes by the protocol: the kernel books an advertised prefix as its own.
func expires(m rtnetlink.RouteMessage) bool {
	return m.Family == unix.AF_INET6 && (m.Protocol == unix.RTPROT_RA || m.Protocol == unix.RTPROT_KERNEL && !routeOf(m).Dest.Addr().IsLinkLocalUnicast())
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
