package network

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"

	"github.com/iscsiboot/iscsiboot/internal/linux/sysfs"
	"github.com/iscsiboot/iscsiboot/internal/network/rtnl"
	"github.com/iscsiboot/iscsiboot/internal/network/uplink"
	"github.com/iscsiboot/iscsiboot/rootpath"
)

// WordsFor returns the settings that would give a boot the way that this host now has to portal.
func WordsFor(ctx context.Context, portal rootpath.Portal) []string {
	conn, err := (&net.Dialer{}).DialContext(ctx, "udp", portal.String()) // which sends nothing
	if err != nil {
		return nil
	}
	defer conn.Close()
	local, _ := netip.ParseAddrPort(conn.LocalAddr().String())
	remote, _ := netip.ParseAddrPort(conn.RemoteAddr().String())
	links, _ := rtnl.Links()
	for i := range links {
		for _, a := range links[i].Addrs {
			if a.Addr() == local.Addr() {
				return append(linkWords(links, &links[i]), addressWords(&links[i], a, remote.Addr())...)
			}
		}
	}
	return nil
}

// linkWords makes link and all that it stands on.
func linkWords(links []rtnl.Link, link *rtnl.Link) (words []string) {
	var below []string
	for i, l := range links {
		if l.Master == link.Index || link.Kind == rtnl.KindVLAN && l.Index == link.Parent {
			words, below = append(words, linkWords(links, &links[i])...), append(below, l.Name)
		}
	}
	made := link.Name + ":" + strings.Join(below, ",")
	switch link.Kind {
	case rtnl.KindVLAN:
		return append(words, fmt.Sprintf("vlan=%s:%s", bootName(link), strings.Join(below, ",")))
	case rtnl.KindBridge:
		return append(words, "bridge="+made)
	case rtnl.KindBond:
		var options []string
		for _, name := range []string{"mode", "xmit_hash_policy"} {
			value, _, _ := strings.Cut(rtnl.BondOption(link.Name, name).Get(), " ") // its number follows
			options = append(options, name+"="+value)
		}
		return append(words, "bond="+made+":"+strings.Join(options, ","))
	}
	mac := link.CardMAC
	if mac == nil {
		mac = link.MAC
	}
	return []string{"ifname=" + link.Name + ":" + mac.String()}
}

// bootName differs from that of a VLAN whose name does not tell its tag.
func bootName(link *rtnl.Link) string {
	if own := fmt.Sprint("vlan", link.Tag); link.Kind == rtnl.KindVLAN && !strings.HasSuffix(link.Name, fmt.Sprint(".", link.Tag)) {
		return own
	}
	return link.Name
}

// addressWords keeps a leased address leased: a static copy would be another host's one day.
func addressWords(link *rtnl.Link, a rtnl.Addr, portal netip.Addr) (words []string) {
	mode, leased := "dhcp", !a.Permanent || strings.Contains(sysfs.Read("/run/net-"+link.Name+".conf"), "PROTO='dhcp'")
	for _, o := range uplink.OwnedAmong([]rtnl.Link{*link}) {
		leased = !slices.Contains(o.Static, a.Prefix)
	}
	bracket := func(addr string) string {
		if portal.Is6() {
			return "[" + addr + "]"
		}
		return addr
	}
	if a.Addr().Is6() {
		mode = "auto6"
	}
	if leased {
		return []string{fmt.Sprintf("ip=%s:%s:%d", bootName(link), mode, link.MTU)}
	}
	var router string
	routes, _ := rtnl.Routes(portal) // without them, the portal had better be on the link
	for _, r := range routes {
		if r.Index != link.Index || !r.Router.IsValid() {
			continue
		} else if r.Dest.Bits() == 0 {
			router = bracket(r.Router.String())
		} else if r.Dest.Contains(portal) {
			words = append(words, fmt.Sprintf("rd.route=%s:%s:%s", bracket(r.Dest.String()), bracket(r.Router.String()), bootName(link)))
		}
	}
	return append(words, fmt.Sprintf("ip=%s::%s:%d::%s:none:%d", bracket(a.Addr().String()), router, a.Bits(), bootName(link), link.MTU))
}
