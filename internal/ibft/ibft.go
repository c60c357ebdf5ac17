// Package ibft reads the iSCSI Boot Firmware Table, in which firmware that has
// booted from iSCSI leaves its settings for the operating system.
package ibft

import (
	"fmt"
	"net"
	"net/netip"

	"github.com/iscsiboot/iscsiboot/internal/network/netspec"
	"github.com/iscsiboot/iscsiboot/rootpath"
)

// flagBootSelected is a bit in the flags of every block. Some firmware sets it
// without the bit that says valid, so like open-iscsi we pass over only a block
// with no flag at all.
const flagBootSelected = 2

// Origins of a NIC's address, which are Windows' NL_PREFIX_ORIGIN.
const (
	originManual = 1
	originDHCP   = 3
	originRouter = 4
)

const chapMutual = 2

// Table holds the valid blocks of an iBFT. Those that the firmware selected
// for the boot come first.
type Table struct {
	// Initiator is empty if the firmware names none.
	Initiator             rootpath.Name
	SLPServer, ISNSServer netip.Addr

	NICs    []netspec.Interface
	Targets []Target

	// Warnings are about blocks that could not be used as they stand.
	Warnings []string
}

// Target is one target block.
type Target struct {
	rootpath.Path
	// Readings lists what the LUN may be, when sysfs leaves more than one
	// possibility. Path then has no LUN.
	Readings []rootpath.LUN
	// Boot says that the firmware selected it for the boot.
	Boot bool
}

// nicBlock and targetBlock are as the firmware wrote them, whichever way they were read.
type nicBlock struct {
	index, flags, prefix, origin, vlan int
	addr, gateway, dhcp                netip.Addr
	dns                                [2]netip.Addr
	mac                                net.HardwareAddr
	pci, hostName                      string
}

type targetBlock struct {
	index, flags, port, chapType, nic int
	addr                              netip.Addr
	luns                              []rootpath.LUN
	name                              string
	credentials                       rootpath.Credentials
}

func (t *Table) warn(format string, args ...any) {
	t.Warnings = append(t.Warnings, fmt.Sprintf(format, args...))
}

// addInitiator heeds no flags, as open-iscsi does not.
func (t *Table) addInitiator(name string, slp, isns netip.Addr) {
	t.SLPServer, t.ISNSServer = slp, isns
	var err error
	if t.Initiator, err = rootpath.ParseName(name); err != nil && name != "" {
		t.warn("the initiator name is left out: %v", err)
	}
}

func (t *Table) addNIC(b nicBlock) {
	if b.flags == 0 {
		return
	}
	if len(b.mac) != 6 || string(b.mac) == "\x00\x00\x00\x00\x00\x00" {
		t.warn("NIC %d is left out: it has no MAC address", b.index)
		return
	}
	const tagBits = 0xfff // the rest is the priority
	nic := netspec.Interface{Label: label(b.index), MatchMAC: b.mac, MatchPCI: b.pci, VLAN: b.vlan & tagBits, Boot: b.flags&flagBootSelected != 0, HostName: b.hostName}
	if _, err := rootpath.ParsePortal(b.hostName); err != nil {
		nic.HostName = ""
	}
	leased := b.origin == originDHCP || b.origin != originManual && b.dhcp.IsValid()
	switch {
	case b.addr.Is6() && b.prefix == 0:
		b.prefix = 64
	case b.addr.Is4() && b.prefix > 96: // counted over the IPv4-mapped form
		b.prefix -= 96
	}
	switch prefix := netip.PrefixFrom(b.addr, b.prefix); {
	case !b.addr.IsValid():
		nic.Mode = netspec.Either
	case leased && b.addr.Is4():
		nic.Mode = netspec.DHCP // a lease has to be asked for again, or nobody would renew it
	case leased:
		nic.Mode = netspec.DHCP6
	case b.origin == originRouter && b.addr.Is6():
		nic.Mode = netspec.Auto6
	case !prefix.IsValid() || b.prefix == 0:
		t.warn("NIC %d has the prefix length %d for %v; using DHCP instead", b.index, b.prefix, b.addr)
		nic.Mode = netspec.Either
	default:
		nic.Mode, nic.Addr = netspec.Static, prefix
		if b.gateway.Is4() == b.addr.Is4() {
			nic.Gateway = b.gateway
		}
		for _, server := range b.dns {
			if server.IsValid() {
				nic.DNS = append(nic.DNS, server)
			}
		}
	}
	t.NICs = append(t.NICs, nic)
	for i := len(t.NICs) - 1; nic.Boot && i > 0 && !t.NICs[i-1].Boot; i-- {
		t.NICs[i], t.NICs[i-1] = t.NICs[i-1], nic
	}
}

func (t *Table) addTarget(b targetBlock) {
	if b.flags == 0 || b.name == "" && !b.addr.IsValid() {
		return
	}
	target := Target{Boot: b.flags&flagBootSelected != 0}
	target.Port, target.Netdev = rootpath.DefaultPort, label(b.nic)
	if b.port != 0 {
		target.Port = uint16(b.port)
	}
	if b.addr.IsValid() {
		target.Host = b.addr.String()
	}
	var err error
	if b.name != "" {
		target.Target, err = rootpath.ParseName(b.name)
	}
	// Like open-iscsi, offer a whole pair whatever the CHAP type says; a target
	// that wants none may still choose none.
	c := &b.credentials
	if b.chapType != chapMutual {
		c.ReverseUser, c.ReverseSecret = "", ""
	}
	if c.ReverseUser == "" || c.ReverseSecret == "" {
		c.ReverseUser, c.ReverseSecret = "", ""
	}
	if c.User == "" || c.Secret == "" {
		*c = rootpath.Credentials{}
	}
	if err == nil {
		err = c.Check()
	}
	if b.chapType != 0 && c.User == "" || b.chapType == chapMutual && c.ReverseUser == "" {
		t.warn("target %d lacks a name or secret for the CHAP that it asks for; going on with what there is", b.index)
	}
	if err != nil {
		t.warn("target %d is left out: %v", b.index, err)
		return
	}
	target.Credentials = *c
	if len(b.luns) > 1 {
		target.Readings = b.luns
	} else {
		target.LUN, target.LUNField = b.luns[0], lunField(b.luns[0])
	}
	t.Targets = append(t.Targets, target)
	for i := len(t.Targets) - 1; target.Boot && i > 0 && !t.Targets[i-1].Boot; i-- {
		t.Targets[i], t.Targets[i-1] = t.Targets[i-1], target
	}
}

// label is what dracut calls the interface of a NIC block.
func label(index int) string { return fmt.Sprint("ibft", index) }

// lunField spells lun so that nobody can take it for decimal. Firmware writes
// LUN 0 for a field that was left blank.
func lunField(lun rootpath.LUN) string {
	switch n := lun.Linux(); {
	case n == 0:
		return ""
	case n < 10:
		return lun.Short()
	}
	return lun.String()
}

// address returns the zero Addr for either spelling of "none".
func address(a netip.Addr) netip.Addr {
	if a = a.Unmap(); a.IsUnspecified() {
		return netip.Addr{}
	}
	return a
}
