package boot

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/iscsiboot/iscsiboot/internal/policy"
	"github.com/iscsiboot/iscsiboot/internal/uplink"
	"github.com/iscsiboot/iscsiboot/rootpath"
)

// dialPatience covers the SYNs at 0, 1, 3 and 7 seconds.
const dialPatience = 10 * time.Second

var errNoDetour = errors.New("no other way")

// dial connects to portal, through netdev if that is not empty. Otherwise it
// follows the routes, and soon tries each uplink whose router they pass over.
// A link-local address is sought on every uplink.
func (r *run) dial(ctx context.Context, portal rootpath.Portal, netdev string) (*net.TCPConn, error) {
	if err := r.guard.Host(portal.Host); err != nil {
		return nil, err
	}
	ctx, cancel := r.untilNetworkChanges(ctx)
	defer cancel()
	var up []uplink.Uplink
	addr, _ := netip.ParseAddr(portal.Host)
	if r.uplinks != nil {
		up, _ = r.uplinks.Current()
		if netdev != "" {
			netdev = r.uplinks.KernelName(netdev)
		}
		if addr.Zone() != "" {
			portal.Host = addr.WithZone(r.uplinks.KernelName(addr.Zone())).String()
		}
	}
	var ways []func(fd int, to netip.Addr) error
	anyLink := isLinkLocal6(addr) && addr.Zone() == "" && netdev == "" && len(up) > 0
	if !anyLink {
		ways = append(ways, func(fd int, _ netip.Addr) error {
			if netdev == "" {
				return nil
			}
			// Without udev, the interface may well have another name.
			if err := syscall.BindToDevice(fd, netdev); err != nil {
				r.report.note("warning: the root path names interface %s: %v; following the routes instead", netdev, err)
			}
			return nil
		})
	}
	for _, u := range up {
		if anyLink || netdev == "" && len(up) > 1 {
			ways = append(ways, func(fd int, to netip.Addr) error {
				if !anyLink && !u.IsDetour(to) {
					return errNoDetour
				}
				return syscall.BindToDevice(fd, u.Name)
			})
		}
	}
	errs := make([]error, len(ways))
	conn, err := race(ctx, len(ways), func(ctx context.Context, i int) (conn net.Conn, _ error) {
		// No keep-alives: they would close a root disk's connection during an
		// outage that TCP could have ridden out.
		dialer := net.Dialer{Timeout: dialPatience, KeepAlive: -1, Resolver: r.resolver()}
		dialer.Control = func(_, address string, c syscall.RawConn) (err error) {
			to, _ := netip.ParseAddrPort(address)
			if err := r.guard.Address(portal.Host, to.Addr()); err != nil {
				return err
			}
			_ = c.Control(func(fd uintptr) { err = ways[i](int(fd), to.Addr()) }) // the socket is new, so it is open
			if err != nil {
				return err
			}
			ctx, cancel := context.WithTimeout(ctx, dialPatience)
			defer cancel()
			return r.secure(ctx, to, c)
		}
		conn, errs[i] = dialer.DialContext(ctx, "tcp", portal.String())
		return conn, errs[i]
	}, func(conn net.Conn) { _ = conn.Close() })
	if err != nil {
		// A refusal shows which way leads to the server.
		refused := slices.IndexFunc(errs, func(err error) bool { return errors.Is(err, syscall.ECONNREFUSED) })
		return nil, r.explainDial(portal, errs[max(refused, 0)])
	}
	if r.uplinks != nil {
		r.uplinks.Keep(conn.LocalAddr().(*net.TCPAddr).AddrPort().Addr(), conn.RemoteAddr().(*net.TCPAddr).AddrPort().Addr())
	}
	return conn.(*net.TCPConn), nil
}

func (r *run) explainDial(portal rootpath.Portal, err error) error {
	var lookup *net.DNSError
	var errno syscall.Errno
	errors.As(err, &errno)
	var op *net.OpError
	switch {
	case (errors.Is(err, policy.ErrForbidden) || errors.As(err, new(ipsecError))) && errors.As(err, &op):
		return op.Err
	case errors.As(err, &lookup) && lookup.IsNotFound:
		return fmt.Errorf("DNS does not know %s; check the name, or give an address", portal.Host)
	case lookup != nil:
		return fmt.Errorf("no name server answers about %s; check DHCP option 6, or give an address", portal.Host)
	case errno == syscall.ECONNREFUSED:
		return fmt.Errorf("%w; check that the target is running and listens on port %d", errno, portal.Port)
	case errno == syscall.ENETUNREACH:
		return fmt.Errorf("%w%s; check the router (DHCP option 3 or 121, or the gateway in ip=)", errno, r.ownAddresses())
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
