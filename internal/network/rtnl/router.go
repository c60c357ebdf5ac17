package rtnl

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"time"

	"golang.org/x/net/ipv6"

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
	socket, err := new(net.ListenConfig).ListenPacket(ctx, "ip6:58", "::") // ICMPv6
	if err != nil {
		return nil, err
	}
	defer socket.Close()
	defer context.AfterFunc(ctx, func() { _ = socket.Close() })()
	conn := ipv6.NewPacketConn(socket)
	if err := conn.SetControlMessage(ipv6.FlagHopLimit|ipv6.FlagInterface, true); err != nil {
		return nil, err
	}
	onLink := &ipv6.ControlMessage{HopLimit: neighbourHopLimit, IfIndex: index}
	packet := make([]byte, 4096)
	for delay := (backoff.Backoff{First: firstResolicit, Max: maxResolicit}); ; {
		// A failure to send is a lost packet: the link may be changing.
		_, _ = conn.WriteTo([]byte{routerSolicitation, 7: 0}, onLink, &net.IPAddr{IP: net.IPv6linklocalallrouters})
		for _ = conn.SetReadDeadline(time.Now().Add(delay.Next())); ; {
			n, got, from, err := conn.ReadFrom(packet)
			if errors.Is(err, os.ErrDeadlineExceeded) {
				break
			} else if err != nil {
				return nil, err
			}
			if sender, ok := from.(*net.IPAddr); ok && got != nil && got.IfIndex == index && got.HopLimit == neighbourHopLimit {
				if advert := parseAdvert(addrOf(sender.IP), packet[:n]); advert != nil {
					return advert, nil
				}
			}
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
