package network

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

	"golang.org/x/sys/unix"

	"github.com/iscsiboot/iscsiboot/internal/ipsec"
	"github.com/iscsiboot/iscsiboot/internal/iscsi"
	"github.com/iscsiboot/iscsiboot/internal/policy"
	"github.com/iscsiboot/iscsiboot/internal/stage"
	"github.com/iscsiboot/iscsiboot/rootpath"
)

// dialPatience covers the SYNs at 0, 1, 3 and 7 seconds.
const dialPatience = 10 * time.Second

// Dial connects the initiator from to a portal: within the policy, and through the
// proxy or under IPsec if the settings say so. netdev may name the card, and only
// says that no other may stand in for that one.
func (n *Network) Dial(ctx context.Context, from rootpath.Name, to rootpath.Portal, netdev string, only bool) (*net.TCPConn, error) {
	if n.cfg.IPsec != nil {
		n.cfg.IPsec.SetName(from)
		n.cfg.IPsec.AwaitStart(ctx) // a slow start is not the portal's silence
	}
	ctx, cancel := context.WithTimeout(ctx, dialPatience)
	defer cancel()
	if n.Proxied() {
		return n.dialThroughProxy(ctx, to, pairing{netdev, only})
	}
	return n.dial(ctx, to, pairing{netdev, only})
}

// dial races the ways to portal.
func (n *Network) dial(ctx context.Context, portal rootpath.Portal, via pairing) (*net.TCPConn, error) {
	if err := n.cfg.Guard.Host(portal.Host); err != nil {
		return nil, err
	}
	ctx, cancel := n.UntilChange(ctx)
	defer cancel()
	addr, _ := netip.ParseAddr(portal.Host)
	if addr.Zone() != "" {
		portal.Host = addr.WithZone(KernelName(addr.Zone())).String()
	}
	links := n.links()
	if !n.waits {
		n.replaceDeadCards(ctx, links)
	}
	ways, deadCard := n.ways(links, addr, via)
	if len(ways) == 0 {
		return nil, deadCard
	}
	errs := make([]error, len(ways))
	began, firstEnded := time.Now(), make(chan struct{})
	conn, err := stage.Race(ctx, len(ways), func(ctx context.Context, i int) (conn net.Conn, _ error) {
		way := ways[i]
		if i == 0 {
			defer close(firstEnded)
		}
		select {
		case <-time.After(time.Until(began.Add(way.delay))):
		case <-firstEnded:
		case <-ctx.Done():
		}
		// No keep-alives: they would close a root disk's connection during an
		// outage that TCP could have ridden out.
		dialer := net.Dialer{Timeout: dialPatience, KeepAlive: -1, Resolver: n.Resolver()}
		dialer.Control = func(_, address string, c syscall.RawConn) (err error) {
			to, _ := netip.ParseAddrPort(address)
			if err := n.cfg.Guard.Address(portal.Host, to.Addr()); err != nil {
				return err
			}
			if way.leads != nil && !way.leads(to.Addr()) {
				return errNoWay
			} else if way.card != nil {
				_ = c.Control(func(fd uintptr) { err = syscall.BindToDevice(int(fd), way.card.Name) }) // the socket is new, so it is open
			}
			if err != nil {
				return err
			}
			ctx, cancel := context.WithTimeout(ctx, dialPatience)
			defer cancel()
			return n.secure(ctx, to, c)
		}
		conn, errs[i] = dialer.DialContext(ctx, "tcp", portal.String())
		return conn, errs[i]
	}, func(conn net.Conn) { _ = conn.Close() })
	if err != nil {
		// A refusal shows which way leads to the server.
		refused := slices.IndexFunc(errs, func(err error) bool { return errors.Is(err, syscall.ECONNREFUSED) })
		if deadCard != nil && refused < 0 {
			return nil, deadCard
		}
		return nil, n.ExplainDial(portal, errs[max(refused, 0)])
	}
	if n.uplinks != nil {
		n.uplinks.Keep(conn.LocalAddr().(*net.TCPAddr).AddrPort().Addr(), conn.RemoteAddr().(*net.TCPAddr).AddrPort().Addr())
	}
	return conn.(*net.TCPConn), nil
}

// ExplainDial says what to check after a failed connection or look-up.
func (n *Network) ExplainDial(portal rootpath.Portal, err error) error {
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
		return fmt.Errorf("%w%s; check the router (DHCP option 3 or 121, or the gateway in ip=)", errno, n.ownAddresses())
	case errno == syscall.EHOSTUNREACH:
		return fmt.Errorf("%w%s; check the address, and that the server is on", errno, n.ownAddresses())
	case errno == 0 || errno == syscall.ETIMEDOUT:
		return fmt.Errorf("no answer to the TCP connection%s; check that the server is on, and any firewall", n.ownAddresses())
	}
	return errno
}

// ownAddresses returns " from eth0 192.0.2.50/24", or "" if that is not known.
func (n *Network) ownAddresses() string {
	if n.uplinks == nil {
		return ""
	}
	var own []string
	up, _ := n.uplinks.Current()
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

// ipsecError makes a refused key count as a refused CHAP secret does.
type ipsecError struct{ error }

func (e ipsecError) Is(target error) bool {
	return target == iscsi.ErrAuth && errors.Is(e.error, ipsec.ErrAuth)
}

// secure comes before the first packet of a socket to a target.
func (n *Network) secure(ctx context.Context, to netip.AddrPort, socket syscall.RawConn) error {
	if n.cfg.IPsec == nil {
		return nil
	}
	// A socket that lingered after its close could outlast the policies.
	_ = socket.Control(func(fd uintptr) {
		_ = unix.SetsockoptLinger(int(fd), unix.SOL_SOCKET, unix.SO_LINGER, &unix.Linger{Onoff: 1}) // Close looks for those that do
	})
	if err := n.cfg.IPsec.Protect(ctx, to); err != nil {
		return ipsecError{err}
	}
	return nil
}
