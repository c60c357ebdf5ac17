package boot

import (
	"net"
	"slices"
	"strings"

	"github.com/iscsiboot/iscsiboot/internal/network/uplink"
	"github.com/iscsiboot/iscsiboot/internal/settings"
	"github.com/iscsiboot/iscsiboot/internal/stage"
	"github.com/iscsiboot/iscsiboot/rootpath"
)

// identity is an initiator name and where it came from.
type identity struct {
	name   rootpath.Name
	source string
}

// identify names the host that boots through the first of up. The name is
// never random: targets grant access by it.
func (r *run) identify(up []uplink.Uplink) (identity, error) {
	if s := r.settings; s.Initiator != "" {
		return identity{s.Initiator, s.InitiatorSource.String()}, nil
	}
	for _, u := range up {
		if u.Lease == nil || u.Lease.InitiatorName == "" {
			continue
		}
		name, err := rootpath.ParseName(strings.Trim(u.Lease.InitiatorName, "\x00 \t\r\n\"'"))
		if err != nil {
			return identity{}, stage.Final(stage.Settings, stage.ExitSettings, "initiator name %.80q in option 203 from DHCP server %v: %w",
				u.Lease.InitiatorName, u.Lease.Server, err)
		}
		return identity{name, "DHCP option 203"}, nil
	}
	name, err := settings.StoredInitiator(settings.InitiatorFile)
	if err != nil {
		return identity{}, stage.Final(stage.Settings, stage.ExitSettings, "%w", err)
	} else if name != "" {
		return identity{name, settings.InitiatorFile}, nil
	}
	if len(up) == 0 {
		// The target is on this host, or behind a tunnel.
		links, _ := net.Interfaces()
		for _, link := range links {
			up = append(up, uplink.Uplink{Name: link.Name, MAC: link.HardwareAddr})
		}
	}
	for _, u := range up {
		if name, ok := rootpath.EUIName(u.MAC); ok {
			return identity{name, "the MAC address of " + u.Name}, nil
		}
	}
	return identity{}, stage.Final(stage.Settings, stage.ExitSettings,
		"this host has no initiator name, and no MAC address to make one from; give --initiator or rd.iscsi.initiator=")
}

// withFirst returns up with the interface called name in front.
func withFirst(up []uplink.Uplink, name string) []uplink.Uplink {
	i := slices.IndexFunc(up, func(u uplink.Uplink) bool { return u.Name == name })
	if i <= 0 {
		return up
	}
	return slices.Concat(up[i:i+1], up[:i], up[i+1:])
}
