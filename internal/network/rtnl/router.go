package rtnl

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"github.com/iscsiboot/iscsiboot/internal/backoff"
)

// RFC 4861 sections 4.1, 4.2 and 6.1.2; RFC 8106 section 5.1.
const (
	routerSolicitation, routerAdvertisement = 133, 134
	neighbourHopLimit                       = 255
	advertHeader                            = 16
	optionDNS                               = 25
)

// The kernel solicits every 4 s, which would make one lost packet the slowest
// part of a boot.
const firstResolicit, maxResolicit = 250 * time.Millisecond, 4 * time.Second

// Advert is the part of a Router Advertisement that the kernel leaves to others.
type Advert struct {
	Router netip.Addr
	// Managed says that DHCPv6 has addresses, and Other that it has options.
	Managed, Other bool
	DNS            []netip.Addr
}

// AskRouter solicits on a link until a router answers or ctx ends. The kernel
// hears the answer too, and makes its addresses and routes from it.
func AskRouter(ctx context.Context, index int) (*Advert, error) {
	advert, err := askRouter(ctx, index)
	if err != nil {
		return nil, fmt.Errorf("solicit IPv6 routers: %w", err)
	}
	return advert, nil
}

func askRouter(ctx context.Context, index int) (*Advert, error) {
	fd, err := unix.Socket(unix.AF_INET6, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, unix.IPPROTO_ICMPV6)
	if err != nil {
		return nil, err
	}
	file := os.NewFile(uintptr(fd), "icmpv6")
	defer file.Close()
	conn, err := file.SyscallConn()
	if err = errors.Join(err,
		unix.SetsockoptInt(fd, unix.IPPROTO_IPV6, unix.IPV6_MULTICAST_HOPS, neighbourHopLimit),
		unix.SetsockoptInt(fd, unix.IPPROTO_IPV6, unix.IPV6_RECVHOPLIMIT, 1)); err != nil {
		return nil, err
	}
	defer context.AfterFunc(ctx, func() { _ = file.Close() })()
	allRouters := &unix.SockaddrInet6{Addr: netip.IPv6LinkLocalAllRouters().As16(), ZoneId: uint32(index)}
	packet, control := make([]byte, 4096), make([]byte, unix.CmsgSpace(4))
	for delay := (backoff.Backoff{First: firstResolicit, Max: maxResolicit}); ; {
		var advert *Advert
		// A failure to send is a lost packet: the link may be changing.
		_ = conn.Control(func(fd uintptr) { _ = unix.Sendto(int(fd), []byte{routerSolicitation, 7: 0}, 0, allRouters) })
		_ = file.SetReadDeadline(time.Now().Add(delay.Next()))
		for err = nil; err == nil && advert == nil; {
			err = conn.Read(func(fd uintptr) bool {
				n, _, _, from, err := unix.Recvmsg(int(fd), packet, control, 0)
				if sender, ok := from.(*unix.SockaddrInet6); ok && err == nil && int(sender.ZoneId) == index &&
					binary.NativeEndian.Uint32(control[unix.CmsgLen(0):]) == neighbourHopLimit {
					advert = parseAdvert(netip.AddrFrom16(sender.Addr), packet[:n])
				}
				return !errors.Is(err, unix.EAGAIN)
			})
		}
		if !errors.Is(err, os.ErrDeadlineExceeded) {
			return advert, err
		}
	}
}

// parseAdvert returns nil unless the ICMPv6 message is a valid advertisement.
func parseAdvert(from netip.Addr, b []byte) *Advert {
	if !from.IsLinkLocalUnicast() || len(b) < advertHeader || b[0] != routerAdvertisement || b[1] != 0 {
		return nil
	}
	advert := &Advert{Router: from, Managed: b[5]&0x80 != 0, Other: b[5]&0x40 != 0}
	for b = b[advertHeader:]; len(b) > 0; b = b[8*int(b[1]):] {
		if len(b) < 2 || b[1] == 0 || 8*int(b[1]) > len(b) {
			return nil
		}
		if b[0] != optionDNS || binary.BigEndian.Uint32(b[4:]) == 0 { // a lifetime of 0 withdraws them
			continue
		}
		for list := b[8 : 8*int(b[1])]; len(list) >= 16; list = list[16:] {
			if server := netip.AddrFrom16([16]byte(list)); server.IsGlobalUnicast() || server.IsLinkLocalUnicast() {
				advert.DNS = append(advert.DNS, server)
			}
		}
	}
	return advert
}
