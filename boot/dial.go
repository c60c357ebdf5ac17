package boot

import (
	"context"
	"errors"
	"fmt"
	"net"
	"strings"
	"syscall"
	"time"

	"github.com/iscsiboot/iscsiboot/rootpath"
)

// dialPatience covers the SYNs at 0, 1, 3 and 7 seconds.
const dialPatience = 10 * time.Second

// dial connects to portal, through netdev if that is not empty.
func (r *run) dial(ctx context.Context, portal rootpath.Portal, netdev string) (*net.TCPConn, error) {
	// No keep-alives: they would close a root disk's connection during an
	// outage that TCP could have ridden out.
	dialer := net.Dialer{Timeout: dialPatience, KeepAlive: -1, Resolver: r.resolver()}
	if netdev != "" {
		dialer.Control = func(_, _ string, c syscall.RawConn) error {
			return c.Control(func(fd uintptr) {
				// Without udev, the interface may well have another name.
				if err := syscall.BindToDevice(int(fd), netdev); err != nil {
					r.report.note("warning: the root path names interface %s: %v; following the routes instead", netdev, err)
				}
			})
		}
	}
	ctx, cancel := r.untilNetworkChanges(ctx)
	defer cancel()
	conn, err := dialer.DialContext(ctx, "tcp", portal.String())
	if err != nil {
		return nil, r.explainDial(portal, err)
	}
	return conn.(*net.TCPConn), nil
}

func (r *run) explainDial(portal rootpath.Portal, err error) error {
	var lookup *net.DNSError
	var errno syscall.Errno
	errors.As(err, &errno)
	switch {
	case errors.As(err, &lookup) && lookup.IsNotFound:
		return fmt.Errorf("DNS does not know %s; check the name, or give an address", portal.Host)
	case lookup != nil:
		return fmt.Errorf("no name server answers about %s; check DHCP option 6, or give an address", portal.Host)
	case errno == syscall.ECONNREFUSED:
		return fmt.Errorf("%w; check that the target is running and listens on port %d", errno, portal.Port)
	case errno == syscall.ENETUNREACH:
		return fmt.Errorf("%w%s; check the router (DHCP option 3 or 121)", errno, r.ownAddresses())
	case errno == syscall.EHOSTUNREACH:
		return fmt.Errorf("%w%s; check the address, and that the server is on", errno, r.ownAddresses())
	case errno == 0 || errno == syscall.ETIMEDOUT:
		return fmt.Errorf("no answer to the TCP connection%s; check that the server is on, and any firewall", r.ownAddresses())
	}
	return errno
}

// ownAddresses returns " from eth0 192.0.2.50/24", or "" if that is not known.
func (r *run) ownAddresses() string {
	if r.uplinks == nil {
		return ""
	}
	var own []string
	up, _ := r.uplinks.Current()
	for _, u := range up {
		for _, addr := range u.Addrs {
			own = append(own, u.Name+" "+addr.String())
		}
	}
	if len(own) == 0 {
		return ""
	}
	return " from " + strings.Join(own, ", ")
}
