package test

import (
	"net/netip"
	"strings"
	"testing"

	uroot "github.com/u-root/u-root/pkg/boot/ibft"

	"github.com/iscsiboot/iscsiboot/internal/ibft/ibfttest"
	"github.com/iscsiboot/iscsiboot/internal/lab"
)

// firstTargetCHAP makes the first target demand a user name and secret.
func firstTargetCHAP(tgt *lab.Tgt, user, secret string) {
	tgt.Configure("--mode", "account", "--op", "new", "--user", user, "--password", secret)
	tgt.Configure("--mode", "account", "--op", "bind", "--tid", "1", "--user", user)
}

// setIBFT gives a host an ACPI table, or with nil takes it away.
func setIBFT(l *lab.Lab, h *lab.Host, table []byte) {
	h.Must("sh", "-ec", "mount -t tmpfs none /sys/firmware; mkdir -p /sys/firmware/efi /sys/firmware/acpi/tables")
	if table != nil {
		h.Must("cp", l.File("ibft.bin", string(table)), "/sys/firmware/acpi/tables/iBFT")
	}
}

func TestIBFTFromIPXE(t *testing.T) {
	t.Parallel()
	l := lab.New(t)
	server := l.Host("server", "192.0.2.1")
	firstTargetCHAP(server.Tgt(lab.Target{Name: rootName, LUNs: lab.LUNs{
		1: l.Disk(1 << 20), 10: l.Disk(1 << 20), 16: l.RootDisk(lab.Root{Marker: "sixteen"})}}), "test", "test")

	g := server.IPXE("set initiator-iqn "+hostName+"\nset username test\nset password test\nsanhook iscsi:192.0.2.1:::10:"+rootName, "")

	contains(t, g.WaitRoot(), "marker=sixteen")
	contains(t, g.Console(), "initiator: "+hostName+", from ibft", "authentication: CHAP")
	// Under a BIOS only sysfs shows the table, with the LUN's zeros dropped.
	contains(t, g.Must("cat /sys/firmware/ibft/target0/lun; ls /sys/firmware/acpi/tables | grep -ci ibft; true"), "010000000\n0\n")
	if strings.Contains(g.Console(), "iscsiboot: warning") {
		t.Errorf("nothing is amiss, yet:\n%s", g.Console())
	}
}

func TestIBFTFromIPXEUnderUEFI(t *testing.T) {
	t.Parallel()
	l := lab.New(t)
	server := l.Host("server", "192.0.2.1")
	firstTargetCHAP(server.Tgt(lab.Target{Name: rootName, LUNs: lab.LUNs{1: l.Disk(1 << 20), 16: l.RootDisk(lab.Root{Marker: "sixteen"})}}), "test", "test")

	g := server.IPXEUnderUEFI("set initiator-iqn "+hostName+"\nset username test\nset password test\nsanhook iscsi:192.0.2.1:::10:"+rootName, "")

	contains(t, g.WaitRoot(), "marker=sixteen")
	contains(t, g.Console(), "initiator: "+hostName+", from ibft", "authentication: CHAP")
	g.Must("ls /sys/firmware/efi /sys/firmware/acpi/tables/iBFT")
	expectAbsent(t, g.Console(), "iscsiboot: warning")
}

func TestIBFTFromOVMF(t *testing.T) {
	t.Parallel()
	l := lab.New(t)
	// tgt takes the number of EDK2's first choice of hash for another's.
	istgt(t, l, l.Host("server", "192.0.2.1"), l.RootDisk(lab.Root{Marker: "uefi", Label: "root"}), l.SystemPartition("root=LABEL=root"))

	g := l.OVMFInitiator(lab.Attempt{Initiator: hostName, Target: rootName, LUN: 1, CHAP: []string{"node1", "placeholder12", "nas", "placeholder34"},
		Addr: netip.MustParseAddr("192.0.2.20"), Portal: netip.MustParseAddr("192.0.2.1")})

	contains(t, g.WaitRoot(), "marker=uefi")
	contains(t, g.Console(), "initiator: "+hostName+", from ibft", "192.0.2.20/24", "iscsi:192.0.2.1:::1:"+rootName, "authentication: mutual CHAP")
	expectAbsent(t, g.Console(), "iscsiboot: warning")
}

func TestIBFTAmongOtherSources(t *testing.T) {
	t.Parallel()
	l := lab.New(t)
	server, h := l.Host("server", "192.0.2.1"), l.Host("host", "")
	server.Dnsmasq("dhcp-option=17,iscsi:192.0.2.1::::"+dataName, `dhcp-option=203,"option"`)
	firstTargetCHAP(server.Tgt(lab.Target{Name: rootName, LUNs: lab.LUNs{1: l.Disk(1 << 20)}}), "test", "test")
	resolve := func(cmdline string) lab.Result { return agent(t, h, "resolve", "--json", "--cmdline", cmdline) }
	fromFirmware, fromDHCP := candidate{"192.0.2.1", 3260, 1, rootName, "ibft"}, candidate{"192.0.2.1", 3260, 0, dataName, "dhcp"}

	setIBFT(l, h, nil)
	for _, cmdline := range []string{"iscsi_auto root=UUID=1234", "netroot=iscsi: rd.iscsi.firmware=1"} {
		expect(t, agent(t, h, "attach", "--cmdline", cmdline), 4, "there is no iBFT")
	}
	if link := h.Must("ip", "-o", "link", "show", "eth0"); strings.Contains(link, "UP") {
		t.Errorf("the network was touched: %s", link)
	}
	expectCandidates(t, resolve("iscsi_auto netroot=dhcp"), fromDHCP)
	expectCandidates(t, resolve("ip=dhcp netroot=iscsi"), fromDHCP)

	written := ibfttest.Port(hostName, h.NIC(0).MAC, "192.0.2.20/24", "192.0.2.1", rootName)
	written.NIC0.Origin = uroot.OriginDHCP
	written.Target0.CHAPType, written.Target0.CHAPName, written.Target0.CHAPSecret = 1, "test", "test"
	table := written.Marshal()
	setIBFT(l, h, table)
	for _, cmdline := range []string{"", "iscsi_auto ip=dhcp", "ip=dhcp netroot=iscsi", "netroot=iscsi: rd.iscsi.firmware=1",
		"rd.iscsi.firmware=1 rd.iscsi.ibft=1 netroot=iscsi:ibft", "ip=ibft"} {
		r := resolve(cmdline)
		if expectCandidates(t, r, fromFirmware); decode(t, r, 0).Initiator != hostName || strings.Contains(r.Stderr, "warning") {
			t.Errorf("%s: %v", cmdline, r)
		}
	}
	expectCandidates(t, resolve("root=dhcp"), fromDHCP)
	expectCandidates(t, resolve("rd.iscsi.firmware=0"), fromDHCP)
	expectCandidates(t, resolve("rd.iscsi.firmware netroot=iscsi:192.0.2.7::::"+dataName), candidate{"192.0.2.7", 3260, 0, dataName, "cmdline"}, fromFirmware)
	expect(t, agent(t, h, "check", "--initiator", "mine", "--root-path", "iscsi:192.0.2.1::::"+rootName), 0, "mine, from flag", "authentication: CHAP")

	table[100]++
	setIBFT(l, h, table)
	r := resolve("")
	expectCandidates(t, r, fromDHCP)
	contains(t, r.Stderr, "warning: iBFT: /sys/firmware/acpi/tables/iBFT: its checksum is wrong")
}
