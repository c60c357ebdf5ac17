package rtnl

import (
	"errors"
	"net"
	"net/netip"

	"github.com/jsimonetti/rtnetlink/v2"
	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// AddAddr gives a link an address, unless it has it. The address has no
// lifetime, so the kernel never takes it from under a root disk, and skips
// duplicate address detection, which takes over a second.
func AddAddr(index int, prefix netip.Prefix) error {
	ip := prefix.Addr().AsSlice()
	attributes := &rtnetlink.AddressAttributes{Address: ip, Local: ip}
	if prefix.Addr().Is6() {
		attributes.Flags = unix.IFA_F_NODAD
	} else if prefix.Bits() < 31 { // RFC 3021
		for i, mask := range net.CIDRMask(prefix.Bits(), 32) {
			attributes.Broadcast = append(attributes.Broadcast, ip[i]|^mask)
		}
	}
	err := request(addrMessage(index, prefix, attributes), unix.RTM_NEWADDR, create)
	if errors.Is(err, unix.EEXIST) {
		return nil
	}
	return explain("add address "+prefix.String(), err)
}

// DeleteAddr takes an address off a link, and with it the routes from it.
func DeleteAddr(index int, prefix netip.Prefix) error {
	ip := prefix.Addr().AsSlice()
	return explain("remove address "+prefix.String(), request(addrMessage(index, prefix, &rtnetlink.AddressAttributes{Address: ip, Local: ip}), unix.RTM_DELADDR, 0))
}

// KeepAddr takes the lifetime off an address from SLAAC, and leaves its routes
// as they are.
func KeepAddr(index int, prefix netip.Prefix) error {
	ip := prefix.Addr().AsSlice()
	m := addrMessage(index, prefix, &rtnetlink.AddressAttributes{Address: ip, Local: ip, Flags: unix.IFA_F_NODAD | unix.IFA_F_NOPREFIXROUTE})
	return explain("keep address "+prefix.String(), request(m, unix.RTM_NEWADDR, netlink.Replace))
}

func addrMessage(index int, prefix netip.Prefix, attributes *rtnetlink.AddressAttributes) *rtnetlink.AddressMessage {
	return &rtnetlink.AddressMessage{Family: family(prefix.Addr()), PrefixLength: uint8(prefix.Bits()), Index: uint32(index), Attributes: attributes}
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
