package uplink

import (
	"errors"
	"net/netip"
	"slices"

	"github.com/iscsiboot/iscsiboot/internal/network/netspec"
	"github.com/iscsiboot/iscsiboot/internal/network/rtnl"
)

// Find returns the link that a setting calls name, even if only udev would, or nil.
// name may also be the label of one of labelled.
func Find(links []rtnl.Link, name string, labelled []netspec.Interface) *rtnl.Link {
	list := linkList(links)
	if i := slices.IndexFunc(labelled, func(e netspec.Interface) bool { return e.Label == name }); i >= 0 {
		return list.tagged(list.byHardware(&labelled[i]), labelled[i].VLAN)
	} else if link := list.byName(name); link != nil {
		return link
	}
	return list.byOtherName(name)
}

// defaultRoutes returns those that could lead to addr, which is none if there
// is a route more to the point.
func defaultRoutes(addr netip.Addr) (defaults []rtnl.Entry) {
	routes, _ := rtnl.Routes(addr) // without them there is no detour to find
	for _, r := range routes {
		if r.Dest.Bits() == 0 {
			defaults = append(defaults, r)
		} else if r.Dest.Contains(addr) {
			return nil
		}
	}
	return defaults
}

// carries reports whether a connection has been made from addr.
func (s *Set) carries(addr netip.Addr) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Contains(s.kept, addr)
}

// Keep makes the way of a connection last, and the one that reconnecting
// takes. Where default routes compete, remote gets a route of its own. An
// address from SLAAC and its routes no longer depend on the router's renewals.
func (s *Set) Keep(local, remote netip.Addr) {
	local, remote = local.Unmap(), remote.Unmap()
	var v view
	var src netip.Prefix
	s.mu.Lock()
	s.kept = appendNew(s.kept, []netip.Addr{local}, maxAddrs)
	for _, w := range s.workers {
		if u := w.shown.uplink; u != nil {
			if i := slices.IndexFunc(u.Addrs, func(a netip.Prefix) bool { return a.Addr() == local }); i >= 0 {
				v, src = w.shown, u.Addrs[i]
			}
		}
	}
	s.mu.Unlock()
	if v.uplink == nil || !v.ours && !s.cfg.Initramfs {
		return
	}
	routing := rtnl.Routing{Index: v.uplink.Index, Src: src}
	defaults := defaultRoutes(remote)
	own := slices.IndexFunc(defaults, func(r rtnl.Entry) bool { return r.Index == routing.Index })
	if own >= 0 && (v.spare || slices.ContainsFunc(defaults, func(r rtnl.Entry) bool { return r.Index != routing.Index })) {
		routing.Routes = []rtnl.Route{hostRoute(remote, defaults[own].Router)}
		s.cfg.Log.Infof("%s: %s is reached through router %s", v.name, remote, defaults[own].Router)
	}
	var errs []error
	if local.Is6() && v.ours {
		// The copies go behind the router's routes, and count once those lapse.
		routes, err := rtnl.Routes(local)
		for _, r := range routes {
			if r.Index == routing.Index && r.Expires && r.Dest.Contains(remote) {
				routing.Routes = append(routing.Routes, r.Route)
			}
		}
		errs = append(errs, err, rtnl.Sysctl6(v.name, "keep_addr_on_down").Set("1"))
	}
	if slices.Contains(v.slaac, src) {
		// The next advertisement would put the lifetime back.
		errs = append(errs, rtnl.Sysctl6(v.name, "autoconf").Set("0"), rtnl.KeepAddr(routing.Index, src))
	}
	if err := errors.Join(append(errs, routing.Apply())...); err != nil {
		s.cfg.Log.Infof("%s: %v; the way to %s may not last", v.name, err, remote)
	}
}
