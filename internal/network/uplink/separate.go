package uplink

import (
	"errors"
	"slices"

	"github.com/iscsiboot/iscsiboot/internal/network/rtnl"
)

// Linux takes a host's cards for one: it routes through a card without carrier,
// and answers ARP on any card for any address. These make each stand for itself.
var separateKnobs = []struct {
	knob        func(link, name string) rtnl.Knob
	name, value string
	shared      bool // only for cards on one subnet
}{
	{rtnl.Sysctl4, "ignore_routes_with_linkdown", "1", false},
	{rtnl.Sysctl6, "ignore_routes_with_linkdown", "1", false},
	{rtnl.Sysctl4, "arp_ignore", "1", true},
	{rtnl.Sysctl4, "arp_announce", "2", true},
}

// Separate makes the cards that we configured redundant, if there is more than
// one card with an address.
func Separate(links []rtnl.Link) error {
	addressed := slices.DeleteFunc(slices.Clone(links), func(l rtnl.Link) bool { return !l.Ethernet || len(l.Addrs) == 0 })
	if len(addressed) < 2 {
		return nil
	}
	var errs []error
	for _, o := range OwnedAmong(addressed) {
		shared := slices.ContainsFunc(addressed, func(other rtnl.Link) bool { return other.Index != o.Link.Index && overlap(&other, o.Link) })
		for _, k := range separateKnobs {
			if knob := k.knob(o.Link.Name, k.name); (shared || !k.shared) && knob.Get() == "0" {
				errs = append(errs, knob.Set(k.value))
			}
		}
		errs = append(errs, rtnl.RouteBySource(o.Link))
	}
	return errors.Join(errs...)
}

// overlap reports whether two links share an IPv4 subnet.
func overlap(a, b *rtnl.Link) bool {
	return slices.ContainsFunc(a.Addrs, func(x rtnl.Addr) bool {
		return x.Addr().Is4() && slices.ContainsFunc(b.Addrs, func(y rtnl.Addr) bool { return x.Overlaps(y.Prefix) })
	})
}

// rejoin undoes Separate for a card that is given back.
func rejoin(link *rtnl.Link) {
	rtnl.ForgetSource(link)
	for _, k := range separateKnobs {
		if knob, usual := k.knob(link.Name, k.name), k.knob("default", k.name).Get(); knob.Get() == k.value && usual == "0" {
			_ = knob.Set(usual) // it does no harm otherwise
		}
	}
}
