package lab

import (
	"fmt"
	"net"
	"net/netip"
	"os"
	"runtime"
	"strings"
	"unsafe"

	"golang.org/x/sys/unix"
)

// A NIC is a host's or a guest's interface.
type NIC struct {
	Name  string           // on its host: eth0, eth1...
	MAC   net.HardwareAddr // unique in the lab, and the same in every run
	Addrs []netip.Prefix   // those the lab gave it

	host    *Host // nil in a guest
	segment *Segment
	port    string // the far end, in the fabric
}

func (s *Segment) newNIC(index int) (nic *NIC, serial int) {
	n := s.lab.next("port")
	return &NIC{
		Name:    fmt.Sprint("eth", index),
		MAC:     net.HardwareAddr{0x52, 0x54, 0, 0, byte(n >> 8), byte(n)},
		segment: s,
		port:    fmt.Sprint("port", n),
	}, n
}

// AddNIC gives the host its next interface, at any time. addrs is one address
// or several with spaces between, such as "192.0.2.1 2001:db8::1"; the first
// picks the segment. With "" the interface is on the default segment, without
// an address and down, as at power-on.
func (h *Host) AddNIC(addrs string) *NIC {
	h.t.Helper()
	segment := h.lab.Net
	if fields := strings.Fields(addrs); len(fields) > 0 {
		var err error
		segment, _, err = h.lab.locate(fields[0])
		check(h.t, err)
	}
	return h.Plug(segment, addrs)
}

// Plug is AddNIC on a chosen segment.
func (h *Host) Plug(s *Segment, addrs string) *NIC {
	h.t.Helper()
	h.mu.Lock()
	nic, serial := s.newNIC(len(h.nics))
	nic.host = h
	h.nics = append(h.nics, nic)
	h.mu.Unlock()

	// Linux delays carrier events by up to a second if the two ends of a veth
	// have the same index, hence the large one.
	h.lab.fabric.With(h.t).ip(
		fmt.Sprintf("link add %s index %d type veth peer name %s address %s netns %d", nic.port, 100000+serial, nic.Name, nic.MAC, h.pid),
		fmt.Sprintf("link set %s master %s up", nic.port, s.bridge))
	nic.SetOffload(false)

	var commands []string
	for text := range strings.FieldsSeq(addrs) {
		_, prefix, err := h.lab.locate(text)
		check(h.t, err)
		nic.Addrs = append(nic.Addrs, prefix)
		commands = append(commands, fmt.Sprintf("address add %s dev %s", prefix, nic.Name))
	}
	if commands != nil {
		// A server must be able to bind its IPv6 addresses at once.
		h.Do(func() {
			check(h.t, os.WriteFile("/proc/sys/net/ipv6/conf/"+nic.Name+"/accept_dad", []byte("0"), 0))
		})
		// Asking for a link's state makes Linux settle its pending carrier event.
		h.ip(append(commands, "link set "+nic.Name+" up", "link show "+nic.Name)...)
		h.lab.fabric.With(h.t).ip("link show " + nic.port)
	}
	return nic
}

// NIC returns the host's interface eth<index>.
func (h *Host) NIC(index int) *NIC {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.nics[index]
}

// Cut pulls the cable at the far end. A host loses carrier. A guest keeps it
// and loses every frame; Guest.SetCarrier takes its carrier away.
func (n *NIC) Cut() { n.segment.lab.fabric.ip("link set " + n.port + " down") }

// Restore undoes Cut.
func (n *NIC) Restore() { n.segment.lab.fabric.ip("link set "+n.port+" up", "link show "+n.port) }

// Block loses every frame and leaves the carrier, as a switch port does until
// spanning tree lets it forward.
func (n *NIC) Block() { n.segment.lab.fabric.ip("link set " + n.port + " nomaster") }

// Forward undoes Block.
func (n *NIC) Forward() {
	n.segment.lab.fabric.ip("link set "+n.port+" master "+n.segment.bridge, "link show "+n.port)
}

// Inject returns a function that delivers a frame to the interface as if its switch port had made it.
func (n *NIC) Inject() func(frame []byte) {
	fabric := n.segment.lab.fabric
	var fd int
	fabric.Do(func() {
		port, err := net.InterfaceByName(n.port)
		check(fabric.t, err)
		fd, err = unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0)
		check(fabric.t, err)
		check(fabric.t, unix.Bind(fd, &unix.SockaddrLinklayer{Ifindex: port.Index}))
	})
	port := os.NewFile(uintptr(fd), n.port)
	fabric.t.Cleanup(func() { port.Close() })
	return func(frame []byte) { _, _ = port.Write(frame) } // the far end may be down
}

// SetOffload turns checksum offload on or off at both ends of a host's link.
// It starts off: with it on, raw sockets and guests see unfinished checksums.
func (n *NIC) SetOffload(on bool) {
	t := n.host.t
	t.Helper()
	n.host.Do(func() { check(t, setTxChecksum(n.Name, on)) })
	n.segment.lab.fabric.With(t).Do(func() { check(t, setTxChecksum(n.port, on)) })
}

// setTxChecksum is `ethtool -K name tx on|off`.
func setTxChecksum(name string, on bool) error {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return os.NewSyscallError("socket", err)
	}
	defer unix.Close(fd)
	value := &struct{ cmd, data uint32 }{cmd: unix.ETHTOOL_STXCSUM}
	if on {
		value.data = 1
	}
	request := struct {
		name [unix.IFNAMSIZ]byte
		data unsafe.Pointer
		_    [24]byte // the rest of struct ifreq's union
	}{data: unsafe.Pointer(value)}
	copy(request.name[:], name)
	_, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), unix.SIOCETHTOOL, uintptr(unsafe.Pointer(&request)))
	runtime.KeepAlive(value)
	if errno != 0 {
		return fmt.Errorf("setting checksum offload on %s: %w", name, errno)
	}
	return nil
}
