package rtnl

import (
	"cmp"
	"errors"
	"net"
	"net/netip"
	"slices"

	"github.com/jsimonetti/rtnetlink/v2"
	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

const (
	// firstTable and a link's index give the number of its own table.
	firstTable = 3260000
	// rulePriority is just ahead of the main table, and so behind an administrator's rules.
	rulePriority = 32700
)

// RouteBySource gives a link a table with copies of its IPv4 routes, for what is sent
// from its addresses. The reverse path filter goes by that table too (fib_validate_source).
func RouteBySource(link *Link) error {
	routes, err := mainTable(netip.IPv4Unspecified())
	errs := []error{err}
	add := func(m rtnetlink.Message, kind netlink.HeaderType, flags netlink.HeaderFlags) {
		if err := request(m, kind, flags); !errors.Is(err, unix.EEXIST) {
			errs = append(errs, err)
		}
	}
	slices.SortStableFunc(routes, func(a, b rtnetlink.RouteMessage) int { return cmp.Compare(b.Scope, a.Scope) }) // a router's own route first
	for _, m := range routes {
		if int(m.Attributes.OutIface) == link.Index {
			m.Table, m.Attributes.Table, m.Flags = unix.RT_TABLE_UNSPEC, firstTable+uint32(link.Index), m.Flags&unix.RTNH_F_ONLINK
			add(&m, unix.RTM_NEWROUTE, netlink.Create|netlink.Replace)
		}
	}
	for _, rule := range sourceRules(link) {
		add(rule, unix.RTM_NEWRULE, create)
	}
	return explain("route by source", errors.Join(errs...))
}

// ForgetSource removes the rules of RouteBySource, if there are any. Their table goes when the link goes down.
func ForgetSource(link *Link) {
	for _, rule := range sourceRules(link) {
		_ = request(rule, unix.RTM_DELRULE, 0)
	}
}

// sourceRules pass for the kernel's own, since systemd-networkd removes all others that it does not know.
func sourceRules(link *Link) (rules []*rtnetlink.RuleMessage) {
	for _, a := range link.Addrs {
		if a.Addr().Is4() {
			rules = append(rules, &rtnetlink.RuleMessage{Family: unix.AF_INET, SrcLength: 32, Action: unix.FR_ACT_TO_TBL, Attributes: &rtnetlink.RuleAttributes{
				Src: new(net.IP(a.Addr().AsSlice())), Table: new(firstTable + uint32(link.Index)), Priority: new(uint32(rulePriority)), Protocol: new(uint8(unix.RTPROT_KERNEL))}})
		}
	}
	return rules
}
