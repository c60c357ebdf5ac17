package test

import (
	"fmt"
	"net"
	"strings"
	"testing"

	uroot "github.com/u-root/u-root/pkg/boot/ibft"

	"github.com/iscsiboot/iscsiboot/internal/ibft/ibfttest"
	"github.com/iscsiboot/iscsiboot/internal/lab"
)

func TestIBFTFromACPI(t *testing.T) {
	t.Parallel()
	l := lab.New(t)
	server, tagged := l.Host("server", "2001:db8::10"), l.Segment("198.51.100.0/24")
	tgt := server.Tgt(lab.Target{Name: rootName, LUNs: lab.LUNs{16: l.Disk(1 << 20)}})
	firstTargetCHAP(tgt, "node1", "placeholder12")
	tgt.Configure("--mode", "account", "--op", "new", "--user", "nas", "--password", "placeholder34")
	tgt.Configure("--mode", "account", "--op", "bind", "--tid", "1", "--user", "nas", "--outgoing")

	// Nothing answers on the boot port's VLAN, so the spare port has to do.
	spareMAC, bootMAC := net.HardwareAddr{2, 0, 0, 0, 0, 1}, net.HardwareAddr{2, 0, 0, 0, 0, 2}
	spare := ibfttest.Port(hostName, spareMAC, "2001:db8::20/64", "2001:db8::10", rootName)
	boot := ibfttest.Port(hostName, bootMAC, "198.51.100.20/24", "198.51.100.10", rootName)
	spare.NIC0.Boot, spare.Target0.Boot, boot.NIC0.VLAN = false, false, 100
	for _, target := range []*uroot.Target{&spare.Target0, &boot.Target0} {
		target.BootLUN, target.CHAPType = ibfttest.LUN(16), 2
		target.CHAPName, target.CHAPSecret, target.ReverseCHAPName, target.ReverseCHAPSecret = "node1", "placeholder12", "nas", "placeholder34"
	}
	g := l.Shell(lab.Shell{Modules: []string{"8021q"}, Spare: []string{"iscsi_ibft"}, Machine: lab.Machine{NICs: []*lab.Segment{l.Net, tagged},
		QEMU: []string{"-acpitable", "file=" + l.File("ibft.bin", string(ibfttest.Join(spare, boot))),
			"-set", "device.nic0.mac=" + spareMAC.String(), "-set", "device.nic1.mac=" + bootMAC.String()}}})
	want := []candidate{{"198.51.100.10", 3260, 16, rootName, "ibft"}, {"2001:db8::10", 3260, 16, rootName, "ibft"}}

	r := g.Run("iscsiboot attach --json --verbose")
	expectCandidates(t, r, want...)
	contains(t, r.Stderr, "authentication: mutual CHAP")
	if strings.Contains(r.Stdout+r.Stderr, "placeholder") {
		t.Errorf("a secret shows: %v", r)
	}
	contains(t, g.Must("ip addr show dev eth0"), "2001:db8::20/64")
	contains(t, g.Must("ip addr show dev eth1.100; cat /proc/net/vlan/eth1.100"), "198.51.100.20/24", "VID: 100", "Device: eth1")
	if asked := l.Net.Packets("dhcp"); len(asked) > 0 {
		t.Errorf("the addresses are static, yet: %v", asked)
	}
	g.Must("iscsiboot detach && ! test -d /sys/module/iscsi_ibft")

	// The kernel's reading of the same table must agree with ours.
	r = g.Run("mount -t tmpfs none /sys/firmware/acpi/tables && iscsiboot check --json --cmdline iscsi_auto")
	expectCandidates(t, r, want...)
	contains(t, r.Stderr, "authentication: mutual CHAP", "initiator: "+hostName+", from ibft")
	if len(tagged.Packets("arp.src.proto_ipv4 == 198.51.100.20")) == 0 {
		t.Error("the boot port did not look for its target")
	}
}

func TestIBFTWithADeadBootPort(t *testing.T) {
	t.Parallel()
	l := lab.New(t)
	second := l.Segment("198.51.100.0/24")
	server, h := l.Host("server", "198.51.100.10"), l.Host("host", "")
	server.Tgt(lab.Target{Name: rootName, LUNs: lab.LUNs{1: l.Disk(1 << 20)}})
	boot := ibfttest.Port(hostName, h.NIC(0).MAC, "192.0.2.20/24", "192.0.2.10", rootName)
	spare := ibfttest.Port(hostName, h.Plug(second, "").MAC, "198.51.100.20/24", "198.51.100.10", rootName)
	spare.NIC0.Boot, spare.Target0.Boot = false, false
	setIBFT(l, h, ibfttest.Join(boot, spare))

	h.NIC(0).Cut()
	expect(t, agent(t, h, "check"), 0, "at 198.51.100.10:3260, authentication")
	h.NIC(0).Restore()
	expect(t, agent(t, h, "check"), 0)
	contains(t, h.Must("ip", "-o", "addr"), "192.0.2.20/24", "198.51.100.20/24")
}

func TestIBFTWithVendorsQuirks(t *testing.T) {
	t.Parallel()
	l := lab.New(t)
	l.Host("server", "192.0.2.10").Tgt(lab.Target{Name: rootName, LUNs: lab.LUNs{1: l.Disk(1 << 20), 2: l.Disk(2 << 20)}})
	const slot = 0x11
	// The address is that of the card's iSCSI function, which Linux has no interface for.
	written := ibfttest.Port(hostName, net.HardwareAddr{2, 0, 0, 0, 0, 0x99}, "192.0.2.20/24", "192.0.2.10", rootName)
	written.NIC0.PCIBDF = uroot.BDF{Device: slot}
	written.Initiator.Valid, written.NIC0.Valid, written.Target0.Valid = false, false, false
	written.Target0.BootLUN = 2 // little-endian
	table := written.Marshal()
	copy(table, "BIFT")
	g := l.Shell(lab.Shell{Machine: lab.Machine{NICs: []*lab.Segment{l.Segment(), l.Net},
		QEMU: []string{"-acpitable", "file=" + l.File("ibft.bin", string(ibfttest.Seal(table))), "-set", fmt.Sprintf("device.nic1.addr=%x", slot)}}})

	out := decode(t, g.Run("iscsiboot attach --json"), 0)
	equalText(t, out.Initiator, hostName)
	equalText(t, g.Must("blockdev --getsize64 "+out.Device), "2097152\n")
	contains(t, g.Must("ip addr show dev eth1"), "192.0.2.20/24")
}
