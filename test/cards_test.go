package test

import (
	"testing"

	"github.com/iscsiboot/iscsiboot/internal/ibft/ibfttest"
	"github.com/iscsiboot/iscsiboot/internal/lab"
)

const (
	twoCards     = "ip=192.0.2.20:::24::eth0:none ip=192.0.2.21:::24::eth1:none "
	strictFilter = "echo 1 >/proc/sys/net/ipv4/conf/all/rp_filter"
)

// cardsTo returns the MAC addresses from which a portal has been sent anything.
func cardsTo(l *lab.Lab, portal string) map[string]bool {
	macs := map[string]bool{}
	for _, mac := range l.Net.Packets("tcp.dstport == 3260 && ip.dst == "+portal, "eth.src") {
		macs[mac] = true
	}
	return macs
}

func expectCard(t *testing.T, l *lab.Lab, portal string, card *lab.NIC) {
	t.Helper()
	if macs := cardsTo(l, portal); len(macs) != 1 || !macs[card.MAC.String()] {
		t.Errorf("%s was reached from %v, want only %s (%s)", portal, macs, card.MAC, card.Name)
	}
}

func TestFirstCardWithoutCarrier(t *testing.T) {
	t.Parallel()
	l := lab.New(t)
	storageHost(l, "192.0.2.10 192.0.2.11")
	h := l.Host("words", "", "")
	h.NIC(0).Cut()
	expect(t, checkWith(t, h, twoCards+"netroot="+pathTo("192.0.2.10", rootName)), 0)
	expectCard(t, l, "192.0.2.10", h.NIC(1))

	h = l.Host("table", "", "")
	h.NIC(0).Cut()
	setIBFT(l, h, ibfttest.Join(ibfttest.Port(hostName, h.NIC(0).MAC, "192.0.2.30/24", "192.0.2.11", rootName),
		ibfttest.Port(hostName, h.NIC(1).MAC, "192.0.2.31/24", "192.0.2.11", rootName)))
	expect(t, checkWith(t, h), 0)
	expectCard(t, l, "192.0.2.11", h.NIC(1))
}

func TestPairedCardsOnOneSubnet(t *testing.T) {
	t.Parallel()
	l := lab.New(t)
	disk := l.Disk(512 << 20)
	l.Host("server", "192.0.2.10 192.0.2.11").Tgt(lab.Target{Name: rootName, LUNs: lab.LUNs{1: disk}})
	contents := lab.OpenISCSI()
	contents.Programs, contents.Packages = append(contents.Programs, lab.DeviceMapper().Programs...), append(contents.Packages, lab.DeviceMapper().Packages...)
	// The table pairs them crosswise, so that neither the routes nor the order can be right by chance.
	table := ibfttest.Join(ibfttest.Port(hostName, []byte{2, 0, 0, 0, 0, 2}, "192.0.2.21/24", "192.0.2.10", rootName),
		ibfttest.Port(hostName, []byte{2, 0, 0, 0, 0, 1}, "192.0.2.20/24", "192.0.2.11", rootName))
	g := l.Shell(lab.Shell{Modules: []string{"dm_multipath", "dm_round_robin"}, Contents: lab.Writer(t, contents),
		Machine: lab.Machine{NICs: []*lab.Segment{l.Net, l.Net}, QEMU: []string{"-acpitable", "file=" + l.File("ibft.bin", string(table)),
			"-set", "device.nic0.mac=02:00:00:00:00:01", "-set", "device.nic1.mac=02:00:00:00:00:02"}}})
	g.NIC(0).MAC, g.NIC(1).MAC = []byte{2, 0, 0, 0, 0, 1}, []byte{2, 0, 0, 0, 0, 2}
	g.Must(strictFilter)
	sessions := decode(t, g.Run("iscsiboot attach --json"), 0).Sessions
	if len(sessions) != 2 {
		t.Fatalf("sessions: %+v", sessions)
	}
	mapPaths(g, "1 queue_if_no_path", sessions[0].LUNs[1].Device, sessions[1].LUNs[1].Device)
	awaitTimeouts(g, mappedPaths)

	load := g.Load("/dev/dm-0", disk, 0)
	const states = `"$(echo $(cat /sys/class/iscsi_session/*/state))"`
	pullEach := func() {
		for card := range 2 {
			g.SetCarrier(card, false)
			awaitInGuest(g, "[ "+states+" != 'LOGGED_IN LOGGED_IN' ]")
			load.Flows()
			g.SetCarrier(card, true)
			awaitInGuest(g, "[ "+states+" = 'LOGGED_IN LOGGED_IN' ]")
			for _, s := range sessions { // as multipathd would
				awaitInGuest(g, "dd if="+s.LUNs[1].Device+" of=/dev/null bs=4k count=1 iflag=direct")
				g.Must("dmsetup message map 0 reinstate_path " + s.LUNs[1].Device)
			}
		}
	}
	pullEach()
	g.Must("mkdir -p /etc/iscsi /run/lock; echo InitiatorName=" + hostName + " >/etc/iscsi/initiatorname.iscsi; iscsid -f 2>/tmp/iscsid.log &")
	awaitInGuest(g, "[ $(grep -c 'operational after recovery' /tmp/iscsid.log) -ge 2 ]")
	pullEach()
	awaitInGuest(g, "[ $(grep -c 'operational after recovery' /tmp/iscsid.log) -ge 4 ]")
	t.Log(load.Verify(), "writes")
	expectCard(t, l, "192.0.2.10", g.NIC(1))
	expectCard(t, l, "192.0.2.11", g.NIC(0))
}

func TestLoneSessionMovesToTheOtherCard(t *testing.T) {
	t.Parallel()
	for name, words := range map[string]string{"static": twoCards, "DHCP": ""} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			l := lab.New(t)
			disk, server := l.Disk(512<<20), l.Host("server", "192.0.2.1")
			server.Tgt(lab.Target{Name: rootName, LUNs: lab.LUNs{1: disk}})
			server.Dnsmasq()
			g := l.Shell(lab.Shell{Contents: lab.Writer(t, lab.Contents{}), Machine: lab.Machine{NICs: []*lab.Segment{l.Net, l.Net}}})
			g.Must(strictFilter)
			// Under DHCP, the second card then has no address until it is needed.
			g.SetCarrier(1, false)
			device := decode(t, g.Run(attach(pathTo("192.0.2.1", rootName))+" --json --cmdline '"+words+"'"), 0).Device
			load := g.Load(device, disk, 0)
			for i, card := range []int{0, 1} {
				load.Flows()
				g.SetCarrier(1-card, true)
				g.SetCarrier(card, false)
				awaitLog(g, "is up at 192.0.2.1", i+1)
				load.Flows()
			}
			t.Log(load.Verify(), "writes;", g.Must("dmesg | grep iscsiboot"))
		})
	}
}
