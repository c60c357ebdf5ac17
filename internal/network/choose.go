package network

import (
	"context"
	"net"
	"net/netip"
	"slices"
	"time"

	"github.com/iscsiboot/iscsiboot/internal/network/netspec"
	"github.com/iscsiboot/iscsiboot/internal/network/rtnl"
	"github.com/iscsiboot/iscsiboot/internal/network/uplink"
	"github.com/iscsiboot/iscsiboot/internal/settings"
	"github.com/iscsiboot/iscsiboot/rootpath"
)

// lookupPatience limits the look-up that only decides whether the network is
// up already.
const lookupPatience = 2 * time.Second

func (n *Network) serversKnown() bool {
	paths := n.cfg.Settings.Paths
	return len(paths) > 0 && !slices.ContainsFunc(paths, func(p rootpath.Path) bool { return p.Host == "" })
}

// wholeConfig is for every interface that the settings allow.
func (n *Network) wholeConfig() uplink.Config {
	s := n.cfg.Settings
	cfg := uplink.Config{Spec: s.Network, Interfaces: s.Interfaces, NoProbe: s.Probe == settings.Off, Initramfs: n.cfg.Booting, Log: n.cfg.Log,
		NeedOptions: !n.serversKnown() || s.InitiatorSource == settings.Unset, NeedPath: len(s.Paths) == 0}
	cfg.Trust, cfg.NoRouterDNS = n.trust(cfg.NeedPath), len(s.Policy.Believe) > 0 || n.dhcpKey != nil
	for i := range s.Paths {
		portal, _ := netip.ParseAddr(s.Paths[i].Host)
		cfg.Need6, cfg.LinkLocal = cfg.Need6 || portal.Is6(), cfg.LinkLocal || isLinkLocal6(portal)
	}
	return cfg
}

// uplinkConfig leaves alone as much of a running host as it can: a dry run
// must not start DHCP on interfaces that have nothing to do with the target.
func (n *Network) uplinkConfig(ctx context.Context) (cfg uplink.Config, needed bool) {
	s, cfg := n.cfg.Settings, n.wholeConfig()
	if !n.serversKnown() || len(s.Interfaces) > 0 {
		return cfg, true
	}
	var via []string
	for _, path := range s.Paths {
		link := InterfaceTo(ctx, nil, path.Portal)
		if link == nil || link.Flags&net.FlagRunning == 0 || n.awaitsCard(path.Netdev) {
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

// awaitsCard reports whether a path names a card that has no address.
func (n *Network) awaitsCard(netdev string) bool {
	if netdev == "" {
		return false
	}
	links, _ := rtnl.Links()
	card := uplink.Find(links, netdev, n.cfg.Settings.FirmwareNICs)
	return card != nil && len(card.Addrs) == 0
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
