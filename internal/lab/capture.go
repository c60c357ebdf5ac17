package lab

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"strings"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

const (
	snapLength = 1 << 17 // more than a segmentation-offloaded frame
	// captureBuffer lets a capture fall behind on a loaded machine.
	captureBuffer = 128 << 20
)

// A capture writes a bridge's frames to a pcap file. It is not tcpdump because
// a test must be able to tell when the file holds everything sent so far.
type capture struct {
	path   string
	socket syscall.RawConn

	mu    sync.Mutex
	out   *bufio.Writer
	frame []byte
	drops uint32
}

func (l *Lab) startCapture(bridge string) *capture {
	l.t.Helper()
	var socket *os.File
	var err error
	l.fabric.Do(func() { socket, err = openPacketSocket(bridge) })
	check(l.t, err)
	file, err := os.Create(l.newPath(bridge + ".pcap"))
	check(l.t, err)
	c := &capture{path: file.Name(), out: bufio.NewWriter(file), frame: make([]byte, snapLength)}
	c.socket, err = socket.SyscallConn()
	check(l.t, err)
	const magic, version, ethernet = 0xa1b2c3d4, 4<<16 | 2, 1
	c.put(magic, version, 0, 0, snapLength, ethernet)

	done := make(chan struct{})
	go func() {
		defer close(done)
		// Runs whenever frames arrive, until the socket is closed.
		_ = c.socket.Read(func(fd uintptr) bool { return c.drain(int(fd)) != nil })
	}()
	l.t.Cleanup(func() {
		_ = c.sync() // an incomplete capture matters only to Packets
		socket.Close()
		<-done
		file.Close()
	})
	return c
}

func openPacketSocket(name string) (*os.File, error) {
	link, err := net.InterfaceByName(name)
	if err != nil {
		return nil, err
	}
	fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, os.NewSyscallError("socket", err)
	}
	all := binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, unix.ETH_P_ALL))
	promiscuous := &unix.PacketMreq{Ifindex: int32(link.Index), Type: unix.PACKET_MR_PROMISC}
	if err := errors.Join(
		unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, captureBuffer),
		unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_TIMESTAMP_NEW, 1),
		unix.SetsockoptPacketMreq(fd, unix.SOL_PACKET, unix.PACKET_ADD_MEMBERSHIP, promiscuous),
		unix.Bind(fd, &unix.SockaddrLinklayer{Protocol: all, Ifindex: link.Index}),
	); err != nil {
		unix.Close(fd)
		return nil, fmt.Errorf("capturing on %s: %w", name, err)
	}
	return os.NewFile(uintptr(fd), name), nil
}

// put writes pcap header fields. The writer keeps any error for Flush.
func (c *capture) put(fields ...uint32) { _ = binary.Write(c.out, binary.LittleEndian, fields) }

// drain moves every queued frame to the file.
func (c *capture) drain(fd int) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	control := make([]byte, unix.CmsgSpace(16))
	for {
		n, controlLen, _, _, err := unix.Recvmsg(fd, c.frame, control, unix.MSG_TRUNC)
		if errors.Is(err, unix.EAGAIN) {
			return c.out.Flush()
		} else if err != nil {
			return os.NewSyscallError("recvmsg", err)
		}
		at := time.Now()
		if controlLen == len(control) {
			stamp := control[unix.CmsgLen(0):] // struct __kernel_sock_timeval
			at = time.Unix(int64(binary.NativeEndian.Uint64(stamp)), 1000*int64(binary.NativeEndian.Uint64(stamp[8:])))
		}
		kept := min(n, snapLength)
		c.put(uint32(at.Unix()), uint32(at.Nanosecond()/1000), uint32(kept), uint32(n))
		_, _ = c.out.Write(c.frame[:kept])
	}
}

// sync brings the file up to date, and fails if it lacks any frame.
func (c *capture) sync() error {
	var err error
	controlErr := c.socket.Control(func(fd uintptr) {
		var stats *unix.TpacketStats
		if stats, err = unix.GetsockoptTpacketStats(int(fd), unix.SOL_PACKET, unix.PACKET_STATISTICS); err != nil {
			return
		}
		err = c.drain(int(fd))
		c.mu.Lock()
		defer c.mu.Unlock()
		if c.drops += stats.Drops; c.drops > 0 {
			err = fmt.Errorf("%s lacks %d frames", c.path, c.drops)
		}
	})
	return errors.Join(controlErr, err)
}

// snapshot returns the frames so far, never ending in the middle of one.
func (c *capture) snapshot() ([]byte, error) {
	if err := c.sync(); err != nil {
		return nil, err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	return os.ReadFile(c.path)
}

// Packets returns a line for each frame so far that matches a Wireshark display
// filter: tshark's summary, or else the given fields with tabs between. IP, UDP
// and TCP checksums are verified, so filters can ask for their status.
func (s *Segment) Packets(filter string, fields ...string) []string {
	t := s.lab.t
	t.Helper()
	Need(t, "tshark", "tshark")
	frames, err := s.capture.snapshot()
	check(t, err)
	cmd := exec.Command("tshark", "-n", "-r", "-", "-Y", filter,
		"-o", "ip.check_checksum:TRUE", "-o", "udp.check_checksum:TRUE", "-o", "tcp.check_checksum:TRUE")
	if len(fields) > 0 {
		cmd.Args = append(cmd.Args, "-T", "fields")
	}
	for _, field := range fields {
		cmd.Args = append(cmd.Args, "-e", field)
	}
	cmd.Stdin = bytes.NewReader(frames)
	out, err := output(cmd)
	check(t, err)
	var lines []string
	for line := range strings.Lines(out) {
		lines = append(lines, strings.TrimSuffix(line, "\n"))
	}
	return lines
}
