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

// rawPort plugs h into s, and returns a socket for whole frames.
func rawPort(t *testing.T, h *lab.Host, s *lab.Segment) (port *os.File) {
	t.Helper()
	name := h.Plug(s, "").Name
	h.Must("sh", "-ec", "echo 1 >/proc/sys/net/ipv6/conf/$0/disable_ipv6; ip link set $0 up; ip link show $0", name)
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
