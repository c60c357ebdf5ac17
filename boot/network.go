package boot

import (
	"context"
	"net"
	"net/netip"
	"slices"
	"time"

	"github.com/iscsiboot/iscsiboot/internal/netspec"
	"github.com/iscsiboot/iscsiboot/internal/settings"
	"github.com/iscsiboot/iscsiboot/internal/uplink"
	"github.com/iscsiboot/iscsiboot/rootpath"
)

// lookupPatience limits the look-up that only decides whether the network is
// up already.
const lookupPatience = 2 * time.Second

// network returns the interfaces that are ready, once there is one. It returns
// none when the host reaches its target as it is and DHCP has nothing to add.
func (r *run) network(ctx context.Context) ([]uplink.Uplink, error) {
	if r.uplinks == nil {
		cfg, needed := r.networkConfig(ctx)
		if !needed {
			return nil, nil
		}
		r.report.enter(stageNetwork, "the interfaces")
		var err error
		if r.uplinks, err = uplink.Start(ctx, cfg); err != nil {
			return nil, final(stageNetwork, exitNetwork, "%w", err)
		}
	}
	for {
		var up []uplink.Uplink
		if up, r.networkChanged = r.uplinks.Current(); len(up) > 0 && (r.mayReachPortal(up) || r.uplinks.Pending() == "") {
			r.lagsUntil = time.Now().Add(r.uplinks.Lag())
			return up, nil
		}
		r.report.enterFunc(stageNetwork, func() string { return "a lease: " + r.uplinks.Pending() })
		select {
		case <-r.networkChanged:
		case <-ctx.Done():
			return nil, passing(stageNetwork, exitNetwork, "no lease: %s", r.uplinks.Pending())
		}
	}
}

// mayReachPortal is false if every portal in the settings is an address of a
// family that no uplink has yet.
func (r *run) mayReachPortal(up []uplink.Uplink) bool {
	for i := range r.settings.Paths {
		portal, err := netip.ParseAddr(r.settings.Paths[i].Host)
		if err != nil || portal.IsLoopback() {
			return true
		}
		for _, u := range up {
			if isLinkLocal6(portal) && u.LinkLocal ||
				!isLinkLocal6(portal) && slices.ContainsFunc(u.Addrs, func(a netip.Prefix) bool { return a.Addr().Is4() == portal.Is4() }) {
				return true
			}
		}
	}
	return len(r.settings.Paths) == 0
}

func isLinkLocal6(addr netip.Addr) bool { return addr.Is6() && addr.IsLinkLocalUnicast() }

// lateOptions gives a lease that is a moment behind the other family's its
// chance to mend a final failure. It reports whether the network has changed
// since a try that lacked one began.
func (r *run) lateOptions(ctx context.Context) bool {
	if r.uplinks == nil || time.Until(r.lagsUntil) <= 0 {
		return false
	}
	ctx, cancel := context.WithDeadline(ctx, r.lagsUntil)
	defer cancel()
	select {
	case <-r.networkChanged:
		return true
	case <-ctx.Done():
		return false
	}
}

// networkConfig leaves alone as much of a running host as it can: a dry run
// must not start DHCP on interfaces that have nothing to do with the target.
func (r *run) networkConfig(ctx context.Context) (cfg uplink.Config, needed bool) {
	s := r.settings
	serversKnown := len(s.Paths) > 0 && !slices.ContainsFunc(s.Paths, func(p rootpath.Path) bool { return p.Host == "" })
	cfg = uplink.Config{Spec: s.Network, Interfaces: s.Interfaces, Initramfs: r.initramfs, Log: r.log,
		NeedOptions: !serversKnown || s.InitiatorSource == settings.Unset, NeedPath: len(s.Paths) == 0}
	cfg.Trust, cfg.NoRouterDNS = r.dhcpTrust(cfg.NeedPath), len(s.Policy.Believe) > 0 || r.dhcpKey != nil
	for i := range s.Paths {
		portal, _ := netip.ParseAddr(s.Paths[i].Host)
		cfg.Need6, cfg.LinkLocal = cfg.Need6 || portal.Is6(), cfg.LinkLocal || isLinkLocal6(portal)
	}
	if !serversKnown || len(s.Interfaces) > 0 {
		return cfg, true
	}
	var via []string
	for _, path := range s.Paths {
		link := interfaceTo(ctx, nil, path.Portal)
		if link == nil {
			return cfg, true
		}
		if len(link.HardwareAddr) > 0 && !slices.Contains(via, link.Name) {
			via = append(via, link.Name)
		}
	}
	spec := &cfg.Spec
	selects := slices.ContainsFunc(spec.Interfaces, netspec.Interface.Selects)
	if !selects && !spec.Needed && len(spec.VLANs)+len(spec.Bonds)+len(spec.Bridges)+len(spec.Renames) == 0 {
		cfg.Interfaces = via
		return cfg, cfg.NeedOptions && len(via) > 0
	}
	// The way that exists will do, even if what the settings name is gone.
	for _, name := range via {
		if selects {
			spec.Interfaces = append(slices.Clip(spec.Interfaces), netspec.Interface{Name: name})
		}
	}
	return cfg, len(via) > 0 || spec.Needed
}

// interfaceTo returns the interface whose address the host would use towards
// portal, or nil if there is no route. Nothing is sent to the portal.
func interfaceTo(ctx context.Context, resolver *net.Resolver, portal rootpath.Portal) *net.Interface {
	dialer := net.Dialer{Timeout: lookupPatience, Resolver: resolver}
	conn, err := dialer.DialContext(ctx, "udp", portal.String())
	if err != nil {
		return nil
	}
	defer conn.Close()
	local, _ := netip.ParseAddrPort(conn.LocalAddr().String())
	links, _ := net.Interfaces()
	for _, link := range links {
		addrs, _ := link.Addrs()
		for _, addr := range addrs {
			if prefix, err := netip.ParsePrefix(addr.String()); err == nil && prefix.Addr() == local.Addr().WithZone("") {
				return &link
			}
		}
	}
	return nil
}

func (r *run) resolver() *net.Resolver {
	if r.uplinks == nil {
		return nil
	}
	return r.uplinks.Resolver()
}

// bootUplinks returns the interfaces that the network stage used, under the
// names that they have by now.
func (r *run) bootUplinks() []uplink.Uplink {
	up := r.pastUplinks
	if r.uplinks != nil {
		up, _ = r.uplinks.Current()
	}
	up = slices.Clone(up)
	for i, u := range up {
		if link, err := net.InterfaceByIndex(u.Index); err == nil {
			up[i].Name = link.Name
		}
	}
	return up
}
