package iscsitcp

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strconv"
	"strings"
	"sync"

	"github.com/mdlayher/socket"
	"golang.org/x/sys/unix"

	"github.com/iscsiboot/iscsiboot/internal/linux/kmod"
	"github.com/iscsiboot/iscsiboot/internal/stage/cause"
)

const (
	handleFile = "/sys/class/iscsi_transport/tcp/handle"
	// eventGroup is where the kernel announces PDUs and connection errors.
	eventGroup = 1
	// maxMessage holds an event with the longest PDU that the kernel passes up.
	maxMessage = 16 << 10
)

// Initiator is the kernel's iscsi_tcp. It is safe for concurrent use.
type Initiator struct {
	handle uint64

	// mu pairs requests with replies, which carry no sequence number.
	mu      sync.Mutex
	control *socket.Conn
}

// Open loads the drivers if need be, and connects to them.
func Open(ctx context.Context) (*Initiator, error) {
	if os.Geteuid() != 0 {
		return nil, cause.Errorf(cause.NeedsRoot, "only root can use the kernel's iSCSI initiator; iscsiboot check works without")
	}
	// Kernels that need crc32c, even with digests off, say so in createConn.
	_ = kmod.Load(ctx, "crc32c")
	for _, module := range []string{"iscsi_tcp", "sd_mod"} {
		if err := kmod.Load(ctx, module); err != nil {
			return nil, err
		}
	}
	return Connect()
}

// Connect is [Open] for a host that has a session already, and so the drivers.
func Connect() (*Initiator, error) {
	text, err := os.ReadFile(handleFile)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("%s is missing; mount /sys, and use a kernel with CONFIG_ISCSI_TCP", handleFile)
	} else if err != nil {
		return nil, err
	}
	handle, err := strconv.ParseUint(strings.TrimSpace(string(text)), 10, 64)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", handleFile, err)
	}
	control, err := dial(0)
	if err != nil {
		return nil, err
	}
	return &Initiator{handle: handle, control: control}, nil
}

// Close leaves the sessions running.
func (k *Initiator) Close() error { return k.control.Close() }

func dial(groups uint32) (*socket.Conn, error) {
	c, err := socket.Socket(unix.AF_NETLINK, unix.SOCK_RAW, unix.NETLINK_ISCSI, "iscsi", nil)
	if err != nil {
		return nil, fmt.Errorf("opening the iSCSI netlink socket: %w", err)
	}
	if err := c.Bind(&unix.SockaddrNetlink{Family: unix.AF_NETLINK, Groups: groups}); err != nil {
		return nil, errors.Join(fmt.Errorf("binding the iSCSI netlink socket: %w", err), c.Close())
	}
	return c, nil
}

// receive returns the next message that is from the kernel.
func (k *Initiator) receive(ctx context.Context, c *socket.Conn, buffer []byte) (event, error) {
	for {
		n, from, err := c.Recvfrom(ctx, buffer, 0)
		if err != nil {
			return event{}, err
		}
		if sender, ok := from.(*unix.SockaddrNetlink); ok && sender.Pid == 0 {
			return parseEvent(buffer[:n], replyOffset(k.handle))
		}
	}
}

// call returns the reply union. It takes no context because the kernel acts
// and replies within the send, which cannot be called off.
func (k *Initiator) call(r request) ([4]uint32, error) {
	k.mu.Lock()
	defer k.mu.Unlock()
	ctx := context.Background()
	err := k.control.Sendto(ctx, r.encode(k.handle), 0, &unix.SockaddrNetlink{Family: unix.AF_NETLINK})
	if errors.Is(err, unix.ECONNREFUSED) {
		return [4]uint32{}, errors.New("the kernel takes iSCSI requests only from the host's own network namespace")
	} else if err != nil {
		return [4]uint32{}, err
	}
	e, err := k.receive(ctx, k.control, make([]byte, unix.NLMSG_HDRLEN+eventLen))
	if err == nil && e.kind == eventError {
		err = unix.Errno(-e.errno)
	}
	return e.reply, err
}

// do makes a request whose reply is a return code: the second way in which the
// kernel reports failure.
func (k *Initiator) do(r request) error {
	reply, err := k.call(r)
	if code := int32(reply[0]); err == nil && code != 0 {
		return unix.Errno(max(code, -code))
	}
	return err
}
