package network

import (
	"errors"
	"net"
	"net/netip"

	"github.com/jsimonetti/rtnetlink/v2"
	"golang.org/x/sys/unix"
)

// AddAddr gives a link an address, unless it has it. The address has no
// lifetime, so the kernel never takes it from under a root disk.
func AddAddr(index int, prefix netip.Prefix) error {
	ip := prefix.Addr().AsSlice()
	attributes := &rtnetlink.AddressAttributes{Address: ip, Local: ip}
	if prefix.Addr().Is4() && prefix.Bits() < 31 { // RFC 3021
		for i, mask := range net.CIDRMask(prefix.Bits(), 32) {
			attributes.Broadcast = append(attributes.Broadcast, ip[i]|^mask)
		}
	}
	return change("add address "+prefix.String(), func(c *rtnetlink.Conn) error {
		err := c.Address.New(&rtnetlink.AddressMessage{
			Family: family(prefix.Addr()), PrefixLength: uint8(prefix.Bits()), Index: uint32(index), Attributes: attributes,
		})
		if errors.Is(err, unix.EEXIST) {
			return nil
		}
		return err
	})
}

func family(addr netip.Addr) uint8 {
	if addr.Is4() {
		return unix.AF_INET
	}
	return unix.AF_INET6
}

// addrOf returns the zero Addr for a nil IP.
func addrOf(ip net.IP) netip.Addr {
	addr, _ := netip.AddrFromSlice(ip)
	return addr
}
