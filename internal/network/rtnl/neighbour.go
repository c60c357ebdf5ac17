package rtnl

import (
	"net"
	"net/netip"

	"github.com/jsimonetti/rtnetlink/v2"
	"golang.org/x/sys/unix"
)

// Neighbour reports whether addr has lately answered ARP or neighbour discovery on a link, or need not.
func Neighbour(index int, addr netip.Addr) (mac net.HardwareAddr, answers bool) {
	all, _ := dump[rtnetlink.NeighMessage](unix.RTM_GETNEIGH) // then nobody is known to answer
	for _, m := range all {
		if int(m.Index) == index && m.Attributes != nil && addrOf(m.Attributes.Address) == addr {
			return m.Attributes.LLAddress, m.State&(unix.NUD_REACHABLE|unix.NUD_STALE|unix.NUD_DELAY|unix.NUD_NOARP|unix.NUD_PERMANENT) != 0
		}
	}
	return nil, false
}
