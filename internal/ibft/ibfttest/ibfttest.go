// Package ibfttest makes tables for tests with u-root's writer, which shares
// no code with our reader.
package ibfttest

import (
	"encoding/binary"
	"net"
	"net/netip"

	"github.com/u-root/u-root/pkg/boot/ibft"
)

// Port returns a table with one boot-selected NIC, whose address is static, and
// one boot-selected target at LUN 1.
func Port(initiator string, mac net.HardwareAddr, prefix, server, target string) *ibft.IBFT {
	addr := netip.MustParsePrefix(prefix)
	return &ibft.IBFT{
		Initiator: ibft.Initiator{Valid: true, Boot: true, Name: initiator},
		NIC0: ibft.NIC{Valid: true, Boot: true, Origin: ibft.OriginManual, MACAddress: mac,
			IPNet: &net.IPNet{IP: addr.Addr().AsSlice(), Mask: net.CIDRMask(addr.Bits(), addr.Addr().BitLen())}},
		Target0: ibft.Target{Valid: true, Boot: true, TargetName: target, BootLUN: LUN(1),
			Target: &net.TCPAddr{IP: net.ParseIP(server), Port: 3260}},
	}
}

// LUN returns the BootLUN that u-root, which writes it little-endian, needs for
// a LUN of one level.
func LUN(group uint16) uint64 { return uint64(group>>8 | group<<8) }

// Join returns first with the NIC and target of second as its second ones,
// for which u-root has no fields.
func Join(first, second *ibft.IBFT) []byte {
	const (
		nic0, target0, nic1, target1 = 58, 60, 62, 64 // in the control block
		index, nicOfTarget           = 4, 33
	)
	le := binary.LittleEndian
	table := first.Marshal()
	table = append(table, make([]byte, -len(table)&7)...)
	base := uint16(len(table))
	table = append(table, second.Marshal()...)
	nic, target := base+le.Uint16(table[nic0:]), base+le.Uint16(table[target0:])
	le.PutUint16(table[nic1:], nic)
	le.PutUint16(table[target1:], target)
	table[nic+index], table[target+index], table[target+nicOfTarget] = 1, 1, 1
	for _, at := range []uint16{nic + 100, target + 36, target + 40, target + 44, target + 48, target + 52} {
		if heapOffset := le.Uint16(table[at:]); heapOffset != 0 {
			le.PutUint16(table[at:], base+heapOffset)
		}
	}
	return Seal(table)
}

// Seal sets the length and the checksum of a table that has been changed.
func Seal(table []byte) []byte {
	const length, checksum = 4, 9
	binary.LittleEndian.PutUint32(table[length:], uint32(len(table)))
	var sum byte
	for _, b := range table {
		sum += b
	}
	table[checksum] -= sum
	return table
}
