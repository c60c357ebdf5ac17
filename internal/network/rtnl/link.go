// Package rtnl reads and changes the kernel's links, addresses and routes,
// reports when links change, and asks for IPv6 routers. It decides nothing.
package rtnl

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"

	"github.com/jsimonetti/rtnetlink/v2"
	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// Link is a network interface at one moment.
type Link struct {
	Index    int
	Name     string
	AltNames []string
	MAC      net.HardwareAddr
	// CardMAC is the address that the card came with, if the kernel tells.
	CardMAC  net.HardwareAddr
	MTU      int
	Ethernet bool
	Kind     string // of a virtual link, such as KindVLAN
	Master   int    // the index of its bridge or bond, or 0
	// Parent and Tag are a VLAN's.
	Parent, Tag int

	Up      bool // by the administrator's will
	Carrier bool
	// Running follows Carrier, by up to a second. Until then the kernel may
	// or may not drop what is sent.
	Running bool
	// Flaps counts carrier changes, so that a short one cannot go unseen.
	Flaps uint32

	Addrs []Addr
	// LinkLocal says that it has an IPv6 link-local address that can be used.
	LinkLocal bool
}

// Has reports whether prefix is one of Addrs.
func (l *Link) Has(prefix netip.Prefix) bool {
	return slices.ContainsFunc(l.Addrs, func(a Addr) bool { return a.Prefix == prefix })
}

// Addr is an address of a link that is fit to reach other hosts: neither
// of link scope, as self-assigned ones are, nor still being checked for duplicates.
type Addr struct {
	netip.Prefix
	// Permanent is false for an address that will expire, as SLAAC's do.
	Permanent bool
}

// Links returns every link, with its addresses.
func Links() ([]Link, error) {
	linkMessages, err := dump[rtnetlink.LinkMessage](unix.RTM_GETLINK)
	if err != nil {
		return nil, fmt.Errorf("list interfaces: %w", err)
	}
	addrMessages, err := dump[rtnetlink.AddressMessage](unix.RTM_GETADDR)
	if err != nil {
		return nil, fmt.Errorf("list addresses: %w", err)
	}
	var links []Link
	for _, m := range linkMessages {
		if a := m.Attributes; a != nil {
			link := Link{
				Index: int(m.Index), Name: a.Name, AltNames: a.AltNames, MAC: a.Address, CardMAC: a.PermAddress, MTU: int(a.MTU),
				Ethernet: m.Type == unix.ARPHRD_ETHER && len(a.Address) == 6,
				Master:   int(orZero(a.Master)),
				Up:       m.Flags&unix.IFF_UP != 0,
				Carrier:  m.Flags&(unix.IFF_LOWER_UP|unix.IFF_DORMANT) == unix.IFF_LOWER_UP,
				Running:  m.Flags&unix.IFF_RUNNING != 0,
				Flaps:    orZero(a.CarrierChanges),
			}
			link.readKind(a)
			for _, m := range addrMessages {
				link.readAddr(m)
			}
			links = append(links, link)
		}
	}
	return links, nil
}

// dump lists one kind of object, passing over those that rtnetlink cannot
// decode. Its own List fails whole on one odd link, such as MCTP's with a
// one-byte address.
func dump[T any, M interface {
	*T
	rtnetlink.Message
}](kind netlink.HeaderType) ([]T, error) {
	replies, err := execute(M(new(T)), kind, netlink.Dump)
	var objects []T
	for _, reply := range replies {
		var object T
		if M(&object).UnmarshalBinary(reply.Data) == nil {
			objects = append(objects, object)
		}
	}
	return objects, err
}

func (l *Link) readAddr(m rtnetlink.AddressMessage) {
	if int(m.Index) != l.Index || m.Attributes == nil || m.Flags&(unix.IFA_F_TENTATIVE|unix.IFA_F_DADFAILED) != 0 {
		return
	}
	ip := m.Attributes.Local
	if ip == nil {
		ip = m.Attributes.Address // which is the peer's where both are given
	}
	switch addr := addrOf(ip); {
	case m.Scope == unix.RT_SCOPE_LINK:
		l.LinkLocal = l.LinkLocal || addr.Is6()
	case addr.IsValid():
		l.Addrs = append(l.Addrs, Addr{netip.PrefixFrom(addr, int(m.PrefixLength)), m.Flags&unix.IFA_F_PERMANENT != 0})
	}
}

// SetUp brings a link up.
func SetUp(index int) error {
	return setLink("bring the link up", &rtnetlink.LinkMessage{Index: uint32(index), Flags: unix.IFF_UP, Change: unix.IFF_UP})
}

// SetDown takes a link down.
func SetDown(index int) error {
	return setLink("take the link down", &rtnetlink.LinkMessage{Index: uint32(index), Change: unix.IFF_UP})
}

// Rename renames a link. Before Linux 6.2 it must be down.
func Rename(index int, name string) error {
	return setAttributes("rename it to "+name, index, &rtnetlink.LinkAttributes{Name: name})
}

// SetMAC sets a link's address. Most drivers need it to be down.
func SetMAC(index int, mac net.HardwareAddr) error {
	return setAttributes("set MAC address "+mac.String(), index, &rtnetlink.LinkAttributes{Address: mac})
}

// SetMTU sets a link's MTU. Some cards, igb and ixgbe among them, reset and
// lose carrier for a moment.
func SetMTU(index, mtu int) error {
	return setAttributes(fmt.Sprintf("set MTU %d", mtu), index, &rtnetlink.LinkAttributes{MTU: uint32(mtu)})
}

func setAttributes(what string, index int, attributes *rtnetlink.LinkAttributes) error {
	return setLink(what, &rtnetlink.LinkMessage{Index: uint32(index), Attributes: attributes})
}

func setLink(what string, m *rtnetlink.LinkMessage) error {
	return explain(what, request(m, unix.RTM_NEWLINK, 0))
}

// create are the flags of a request that fails with EEXIST rather than replace.
const create = netlink.Create | netlink.Excl

// request has a socket of its own, so that it never queues behind another link's.
func request(m rtnetlink.Message, kind netlink.HeaderType, flags netlink.HeaderFlags) error {
	_, err := execute(m, kind, flags|netlink.Acknowledge)
	return err
}

func execute(m rtnetlink.Message, kind netlink.HeaderType, flags netlink.HeaderFlags) ([]netlink.Message, error) {
	data, err := m.MarshalBinary()
	if err != nil {
		return nil, err
	}
	conn, err := netlink.Dial(unix.NETLINK_ROUTE, nil)
	if err != nil {
		return nil, fmt.Errorf("open netlink: %w", err)
	}
	defer conn.Close()
	return conn.Execute(netlink.Message{Header: netlink.Header{Type: kind, Flags: netlink.Request | flags}, Data: data})
}

// explain puts what in the place of netlink's "netlink receive".
func explain(what string, err error) error {
	if err == nil {
		return nil
	}
	if op, ok := errors.AsType[*netlink.OpError](err); ok {
		err = op.Err
	}
	return fmt.Errorf("%s: %w", what, err)
}

func orZero(p *uint32) uint32 {
	if p == nil {
		return 0
	}
	return *p
}
