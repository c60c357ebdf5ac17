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
		if name, ok := leasedName(u.Lease.InitiatorName); ok {
			return identity{name, "DHCP option 203"}, nil
		}
		// Not quoted: a URL may hold a password.
		r.report.Note("warning: option 203 from DHCP server %v is no iSCSI name, so the site must use it for something else; ignored", u.Lease.Server)
	}
	for _, file := range settings.InitiatorFiles() {
		if name, err := settings.StoredInitiator(file); err != nil {
			return identity{}, stage.Final(stage.Settings, stage.ExitSettings, "%w", err)
		} else if name != "" {
			return identity{name, file}, nil
		}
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

// leasedName takes an iqn, eui or naa name, or one plain word. Option 203 is in the
// range that sites use as they please, for addresses, host names and URLs.
func leasedName(option string) (rootpath.Name, bool) {
	name, err := rootpath.ParseName(strings.Trim(option, "\x00 \t\r\n\"'"))
	if err != nil {
		return "", false
	}
	const letters = "abcdefghijklmnopqrstuvwxyz"
	kind, _, typed := strings.Cut(string(name.Fold()), ".")
	if typed {
		return name, kind == "iqn" || (kind == "eui" || kind == "naa") && name.Check() == nil
	}
	return name, strings.IndexAny(kind, letters) == 0 && strings.Trim(kind, letters+"0123456789-_") == ""
}

// withFirst returns up with the interface called name in front.
func withFirst(up []uplink.Uplink, name string) []uplink.Uplink {
	i := slices.IndexFunc(up, func(u uplink.Uplink) bool { return u.Name == name })
	if i <= 0 {
		return up
	}
	return slices.Concat(up[i:i+1], up[:i], up[i+1:])
}
