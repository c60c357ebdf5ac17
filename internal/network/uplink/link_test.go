package uplink

import (
	"runtime"
	"slices"
	"strings"
	"testing"
)

func TestLateInterface(t *testing.T) {
	r := newRig(t)
	r.dnsmasq("192.0.2.1")
	r.start(Config{})
	r.awaitPending("add its driver to the image")
	r.host.AddNIC("")
	r.awaitNames("eth0")
	r.ip("link del eth0")
	r.awaitNames()
	r.awaitPending("add its driver to the image")
}

func TestLateCarrierAndItsLoss(t *testing.T) {
	r := newRig(t, "")
	nic := r.host.NIC(0)
	nic.Cut()
	server := r.dnsmasq("192.0.2.1", "dhcp-option=26,1400")
	r.start(Config{})
	equal(t, "Pending", r.Pending(), "eth0: no carrier; check the cable and the switch port")
	nic.Restore()
	before := r.awaitNames("eth0")[0]

	// As after a card's reset. With the server gone, only the old lease can return.
	server.Stop()
	nic.Cut()
	r.awaitNames()
	contains(t, r.ip("address show eth0"), before.Addrs[0].String(), "mtu 1400")
	nic.Restore()
	if after := r.awaitNames("eth0")[0]; after.Lease != before.Lease {
		t.Errorf("lease = %v, was %v", after.Lease, before.Lease)
	}
	equal(t, "lines", len(r.said()), "1")
}

func TestDeadInterfacesDelayNothing(t *testing.T) {
	r := newRig(t)
	r.host.Plug(r.lab.Segment(), "")
	r.host.AddNIC("").Cut()
	r.host.AddNIC("")
	r.dnsmasq("192.0.2.1")
	r.start(Config{NeedOptions: true})
	r.awaitNames("eth2")
	r.awaitPending("DHCPDISCOVERs; eth1: no carrier; check that a DHCP server")
	contains(t, r.Pending(), "eth0: no answer to ")
}

func TestLateServer(t *testing.T) {
	r := newRig(t, "")
	r.start(Config{})
	if !eventually(func() bool { return len(r.lab.Net.Packets("dhcp.secs >= 1")) > 0 }) {
		t.Fatal("secs never advanced")
	}
	r.dnsmasq("192.0.2.1")
	r.awaitNames("eth0")
}

func TestNamedInterfaces(t *testing.T) {
	r := newRig(t, "", "")
	r.dnsmasq("192.0.2.1", fixed("192.0.2.50"))
	r.start(Config{Interfaces: []string{"san0"}})
	contains(t, r.Pending(), "san0 does not exist (there are: eth0 "+r.host.NIC(0).MAC.String()+", eth1 ")
	r.ip("link set eth1 name san0")
	r.awaitNames("san0")
	lacks(t, r.ip("link show eth0"), "UP")

	// Setting it down for the renaming makes the kernel forget its routes.
	r.host.Must("sh", "-c", "printf 'link set san0 down\nlink set san0 name ens3\n' | ip -batch -")
	r.awaitNames("ens3")
	equal(t, "routes", r.ip("route show default"), "default via 192.0.2.1 dev ens3 proto dhcp src 192.0.2.50")
}

func TestBridgePortIsNoCandidate(t *testing.T) {
	r := newRig(t, "")
	r.ip("link add br0 type bridge")
	defer r.ip("link del br0")
	r.ip("link set eth0 master br0 up")
	r.dnsmasq("192.0.2.1")
	r.start(Config{Interfaces: []string{"eth0"}})
	r.awaitPending("eth0: is a port of a bridge or bond")
	r.Close()
	r.start(Config{})
	r.awaitNames("br0")
	equal(t, "Pending", r.Pending(), "")
}

func TestAddressFromElsewhereEndsDiscovery(t *testing.T) {
	r := newRig(t, "")
	r.start(Config{})
	r.awaitPending("DHCPDISCOVER")
	r.ip("address add 192.0.2.7/24 dev eth0")
	r.awaitNames("eth0")
	equal(t, "Pending", r.Pending(), "")
}

func TestCloseLeavesNothingRunning(t *testing.T) {
	r := newRig(t, "", "192.0.2.7")
	r.start(Config{NeedOptions: true})
	r.awaitPending("DHCPDISCOVERs")
	r.Close()
	var stacks string
	if !eventually(func() bool {
		buf := make([]byte, 1<<20)
		stacks = string(buf[:runtime.Stack(buf, true)])
		return !slices.ContainsFunc([]string{"(*Set)", "(*worker)", "iscsiboot/dhcp", "internal/network/rtnl"}, func(s string) bool {
			return strings.Contains(stacks, s)
		})
	}) {
		t.Errorf("goroutines remain:\n%s", stacks)
	}
}
