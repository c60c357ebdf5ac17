package test

import (
	"encoding/binary"
	"errors"
	"net"
	"os"
	"slices"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/iscsiboot/iscsiboot/internal/lab"
)

// rootServer serves a root disk with the given marker at addrs.
func rootServer(l *lab.Lab, addrs, marker string) *lab.Host {
	h := l.Host("server", addrs)
	h.Tgt(lab.Target{Name: rootName, LUNs: lab.LUNs{1: l.RootDisk(lab.Root{Marker: marker})}})
	return h
}

// readRootDisk goes past the guest's cache, and so over the network.
func readRootDisk(g *lab.Guest) { g.Must("dd if=/dev/sda of=/dev/null bs=64k count=16 iflag=direct") }

func TestNetworkBootIPv6Only(t *testing.T) {
	t.Parallel()
	l := lab.New(t)
	rootServer(l, "2001:db8::1", "six").Dnsmasq(stateless, option59(pathTo("[2001:db8::1]", rootName)))

	g := l.Boot(lab.Boot{})

	contains(t, g.WaitRoot(), "marker=six")
	contains(t, g.Console(), "by SLAAC")
	contains(t, g.Must("ip -6 -o addr show scope global"), "valid_lft forever")
	readRootDisk(g)
}

func TestNetworkBootTaggedVLAN(t *testing.T) {
	t.Parallel()
	l := lab.New(t)
	rootServer(l, "192.0.2.1", "tagged")
	trunk := l.Segment()
	switchPort(t, l, trunk, l.Net, 100)

	g := l.Boot(lab.Boot{Machine: lab.Machine{NICs: []*lab.Segment{trunk}}, DefaultModules: true,
		Cmdline: "vlan=enp0s2.100:enp0s2 bridge=br0:enp0s2.100 ip=192.0.2.5:::24:node1:br0:none:1600 root=" + pathTo("192.0.2.1", rootName)})

	contains(t, g.WaitRoot(), "marker=tagged")
	equalText(t, g.Must("hostname; cd /sys/class/net; cat eth0/mtu enp0s2.100/mtu br0/mtu"), "node1\n1600\n1600\n1600\n")
	contains(t, g.Must("cat /run/iscsiboot/lease-*.json"), `"interface":"br0"`, `"kind":"vlan","tag":100`, `"interface":"eth0"`)
}

func TestNetworkBootBondWithOneLinkDown(t *testing.T) {
	t.Parallel()
	l := lab.New(t)
	rootServer(l, "192.0.2.1", "bonded").Dnsmasq(option17(pathTo("192.0.2.1", rootName)), "dhcp-option=12,node2")

	g := l.Boot(lab.Boot{Machine: lab.Machine{NICs: []*lab.Segment{l.Net, l.Net}}, DefaultModules: true,
		Cmdline: "bond=bond1:eth0,eth1:mode=active-backup,primary=enp0s2:1400 ip=dhcp"})
	g.SetCarrier(0, false)

	contains(t, g.WaitRoot(), "marker=bonded")
	equalText(t, g.Must("hostname; cd /sys/class/net; cat bonding_masters eth1/mtu; cd bond1/bonding; cat miimon primary active_slave"),
		"node2\nbond1\n1400\n100\neth0\neth1\n")
	g.SetCarrier(0, true)
	g.SetCarrier(1, false)
	readRootDisk(g)
}

func TestNetworkBootBehindSecondNIC(t *testing.T) {
	t.Parallel()
	l := lab.New(t)
	second := twoRouters(l, l.RootDisk(lab.Root{Marker: "second"}))

	g := l.Boot(lab.Boot{Machine: lab.Machine{NICs: []*lab.Segment{l.Net, second}}, Cmdline: "rd.neednet=1 root=" + pathTo("198.51.100.130", rootName)}) // so eth0 stays up

	contains(t, g.WaitRoot(), "marker=second")
	contains(t, g.Must("ip route get 198.51.100.131"), "dev eth0")
	// Red Hat's systems turn this on, and it drops what the routes would not send back.
	g.Must("echo 1 >/proc/sys/net/ipv4/conf/all/rp_filter; ip route flush cache")
	readRootDisk(g)
}

func TestNetworkBootWithMTUThatResetsTheCard(t *testing.T) {
	t.Parallel()
	l := lab.New(t)
	rootServer(l, "192.0.2.1", "jumbo").Dnsmasq(option17(pathTo("192.0.2.1", rootName)), "dhcp-option=26,9000")

	g := l.Boot(lab.Boot{Machine: lab.Machine{Model: "e1000"}, Modules: []string{"e1000", "virtio_pci", "virtio_rng", "ext4"}})

	contains(t, g.WaitRoot(), "marker=jumbo")
	equalText(t, g.Must("cd /sys/class/net/eth0; cat mtu carrier_up_count"), "9000\n2\n")
	if leases := slices.Compact(l.Net.Packets("dhcp.option.dhcp == 5", "dhcp.id")); len(leases) != 1 {
		t.Errorf("the lease was got %d times", len(leases))
	}
}

// switchPort joins access to one VLAN of trunk, as a switch does: frames with
// no tag or another get nowhere. The kernel that runs the tests need not know VLANs.
func switchPort(t *testing.T, l *lab.Lab, trunk, access *lab.Segment, tag uint16) {
	h := l.Host("switch")
	tagged, untagged := rawPort(t, h, trunk), rawPort(t, h, access)
	const macs, vlanTagOffset = 12, 16 // the latter in struct tpacket_auxdata
	go relayFrames(untagged, tagged, func(frame, _ []byte) []byte {
		return slices.Concat(frame[:macs], []byte{0x81, 0, byte(tag >> 8), byte(tag)}, frame[macs:])
	})
	go relayFrames(tagged, untagged, func(frame, aux []byte) []byte {
		// Linux has taken the tag out already.
		if binary.NativeEndian.Uint16(aux[vlanTagOffset:]) != tag {
			return nil
		}
		return frame
	})
}

func rawPort(t *testing.T, h *lab.Host, s *lab.Segment) (port *os.File) {
	name := h.Plug(s, "").Name
	h.Must("sh", "-ec", "echo 1 >/proc/sys/net/ipv6/conf/$0/disable_ipv6; ip link set $0 up", name)
	h.Do(func() {
		link, err := net.InterfaceByName(name)
		fd, socketErr := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
		if err = errors.Join(err, socketErr); err == nil {
			all := binary.NativeEndian.Uint16([]byte{0, unix.ETH_P_ALL})
			err = errors.Join(unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_AUXDATA, 1),
				unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 8<<20),
				unix.Bind(fd, &unix.SockaddrLinklayer{Protocol: all, Ifindex: link.Index}))
		}
		if err != nil {
			t.Fatal(err)
		}
		port = os.NewFile(uintptr(fd), name)
	})
	t.Cleanup(func() { _ = port.Close() })
	return port
}

// relayFrames runs until from is closed.
func relayFrames(from, to *os.File, edit func(frame, aux []byte) []byte) {
	frame, control := make([]byte, 1<<16), make([]byte, 128)
	conn, err := from.SyscallConn()
	for err == nil {
		err = conn.Read(func(fd uintptr) bool {
			n, _, _, _, err := unix.Recvmsg(int(fd), frame, control, 0)
			if err == nil {
				_, _ = to.Write(edit(frame[:n], control[unix.CmsgLen(0):])) // a switch may lose frames too
			}
			return !errors.Is(err, unix.EAGAIN)
		})
	}
}
