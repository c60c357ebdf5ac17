package loader

import (
	"encoding/binary"
	"net"
	"net/netip"

	"github.com/u-root/u-root/pkg/boot/ibft"

	"github.com/iscsiboot/iscsiboot/rootpath"
)

// port is what an iBFT says of one card and its target.
type port struct {
	rootpath.Path
	Initiator rootpath.Name

	MAC  net.HardwareAddr
	PCI  ibft.BDF
	VLAN int
	Addr netip.Prefix
	// DHCPServer is set for an IPv4 lease alone: dracut takes it to mean DHCPv4.
	Router, DHCPServer netip.Addr
}

// table needs the portal to be an address.
func (p port) table() []byte {
	c := p.Credentials
	t := ibft.IBFT{
		Initiator: ibft.Initiator{Valid: true, Boot: true, Name: string(p.Initiator)},
		NIC0: ibft.NIC{Valid: true, Boot: true, Global: !p.Addr.Addr().IsLinkLocalUnicast(), Origin: ibft.OriginManual,
			IPNet:   &net.IPNet{IP: p.Addr.Addr().AsSlice(), Mask: net.CIDRMask(p.Addr.Bits(), p.Addr.Addr().BitLen())},
			Gateway: p.Router.AsSlice(), DHCPServer: p.DHCPServer.AsSlice(), VLAN: uint16(p.VLAN), MACAddress: p.MAC, PCIBDF: p.PCI},
		// u-root writes the LUN little-endian, and the table has it as on the wire.
		Target0: ibft.Target{Valid: true, Boot: true, Target: &net.TCPAddr{IP: net.ParseIP(p.Host), Port: int(p.Port)},
			BootLUN: binary.LittleEndian.Uint64(p.LUN[:]), TargetName: string(p.Target),
			CHAPName: c.User, CHAPSecret: string(c.Secret), ReverseCHAPName: c.ReverseUser, ReverseCHAPSecret: string(c.ReverseSecret)},
	}
	if p.DHCPServer.IsValid() {
		t.NIC0.Origin = ibft.OriginDHCP
	}
	const oneWay, mutual = 1, 2
	if c.ReverseUser != "" {
		t.Target0.CHAPType = mutual
	} else if c.User != "" {
		t.Target0.CHAPType = oneWay
	}
	// From an initramfs Linux takes only a signature in capitals. The checksum makes up for the change.
	const checksum = 9
	table := t.Marshal()
	table[0], table[checksum] = 'I', table[checksum]+table[0]-'I'
	return table
}
