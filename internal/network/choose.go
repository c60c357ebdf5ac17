package network

import (
	"context"
	"net"
	"net/netip"
	"slices"
	"time"

	"github.com/iscsiboot/iscsiboot/internal/network/netspec"
	"github.com/iscsiboot/iscsiboot/internal/network/uplink"
	"github.com/iscsiboot/iscsiboot/internal/settings"
	"github.com/iscsiboot/iscsiboot/rootpath"
)

// lookupPatience limits the look-up that only decides whether the network is
// up already.
const lookupPatience = 2 * time.Second

// uplinkConfig leaves alone as much of a running host as it can: a dry run
// must not start DHCP on interfaces that have nothing to do with the target.
func (n *Network) uplinkConfig(ctx context.Context) (cfg uplink.Config, needed bool) {
	s := n.cfg.Settings
	serversKnown := len(s.Paths) > 0 && !slices.ContainsFunc(s.Paths, func(p rootpath.Path) bool { return p.Host == "" })
	cfg = uplink.Config{Spec: s.Network, Interfaces: s.Interfaces, Initramfs: n.cfg.Booting, Log: n.cfg.Log,
		NeedOptions: !serversKnown || s.InitiatorSource == settings.Unset, NeedPath: len(s.Paths) == 0}
	cfg.Trust, cfg.NoRouterDNS = n.trust(cfg.NeedPath), len(s.Policy.Believe) > 0 || n.dhcpKey != nil
	for i := range s.Paths {
		portal, _ := netip.ParseAddr(s.Paths[i].Host)
		cfg.Need6, cfg.LinkLocal = cfg.Need6 || portal.Is6(), cfg.LinkLocal || isLinkLocal6(portal)
	}
	if !serversKnown || len(s.Interfaces) > 0 {
		return cfg, true
	}
	var via []string
	for _, path := range s.Paths {
		link := InterfaceTo(ctx, nil, path.Portal)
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

// InterfaceTo returns the interface whose address the host would use towards
// portal, or nil if there is no route. Nothing is sent to the portal.
func InterfaceTo(ctx context.Context, resolver *net.Resolver, portal rootpath.Portal) *net.Interface {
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
