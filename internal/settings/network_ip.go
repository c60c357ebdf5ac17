package settings

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strconv"
	"strings"

	"github.com/iscsiboot/iscsiboot/internal/network/netspec"
)

const (
	staticForm = "ADDRESS:[PEER]:GATEWAY:MASK:HOSTNAME:INTERFACE:MODE[:MTU[:MAC]]"
	ipForms    = "ip=MODE, ip=INTERFACE:MODE[:MTU[:MAC]] or ip=" + staticForm + ", with IPv6 in brackets"

	// modeIBFT stands for netspec's IBFT flags while a word is read.
	modeIBFT netspec.Mode = "ibft"
)

// The fields of the long form, in the kernel's order.
const (
	fieldAddr = iota
	fieldPeer
	fieldGateway
	fieldMask
	fieldHost
	fieldInterface
	fieldMode
	fieldRest
)

func setIP(p *parser, v string) error {
	p.net.sawIP = true
	if err := p.readIP(longForm(v)); err != nil {
		return withForm(fmt.Errorf("%q: %w", v, err), ipForms)
	}
	return nil
}

func setIP6(p *parser, v string) error {
	p.net.ip6 = netspec.Interface{Mode: netspec.DHCP6}
	switch strings.ToLower(v) {
	case "on", "dhcp", "any":
	case "none", "off":
		p.net.ip6.Mode = netspec.Default
	default:
		return parseSelector(v, &p.net.ip6)
	}
	return nil
}

// isCardName tells ip=eth0, which klibc's ipconfig takes for DHCP on that card, from a mistyped mode.
func isCardName(v string) bool {
	return !isMode(v) && (strings.HasPrefix(v, "en") || strings.HasPrefix(v, "eth") || strings.HasPrefix(v, "em")) && strings.ContainsAny(v, "0123456789")
}

// longForm returns the fields of any form of ip= where the long form has them.
func longForm(v string) []string {
	f := splitFields(v)
	if _, err := netip.ParseAddr(v); err == nil {
		f = []string{v} // alone, an IPv6 address needs no brackets
	}
	startsWithName := strings.Trim(f[0], "0123456789./") != "" && !strings.ContainsAny(f[0], "[:")
	switch {
	case len(f) == 1 && isCardName(v):
		f = append(make([]string, fieldInterface), v)
	case len(f) == 1 && startsWithName:
		f = append(make([]string, fieldMode), v)
	case len(f) == 1, len(f) > fieldMode && isMode(f[fieldMode]):
	case startsWithName, f[0] == "" && isMode(f[1]):
		f = append(make([]string, fieldInterface), f...)
	}
	return append(f, make([]string, max(0, fieldRest-len(f)))...)
}

// splitFields splits at the colons that are outside brackets.
func splitFields(v string) (fields []string) {
	start, bracketed := 0, false
	for i, c := range []byte(v) {
		switch {
		case c == '[' || c == ']':
			bracketed = c == '['
		case c == ':' && !bracketed:
			fields, start = append(fields, v[start:i]), i+1
		}
	}
	return append(fields, v[start:])
}

// readIP adds an entry for the address, if there is one, and one for each mode.
func (p *parser) readIP(f []string) error {
	e := netspec.Interface{HostName: f[fieldHost]}
	modes, modeErr := parseModes(f[fieldMode])
	if err := cmp.Or(readAddresses(f, &e), checkHostName(e.HostName),
		parseSelector(f[fieldInterface], &e), modeErr, p.readRest(f[fieldRest:], &e)); err != nil {
		return err
	}
	if strings.EqualFold(f[fieldMode], "rarp") {
		p.warn("RARP is not spoken; using DHCP and BOOTP")
	}
	static := e.Addr.Addr().IsValid()
	switch {
	case static:
		e.Mode = netspec.Static
		p.net.Interfaces = append(p.net.Interfaces, e)
		e = netspec.Interface{Name: e.Name, MatchMAC: e.MatchMAC}
	case len(modes) == 0:
		modes = []netspec.Mode{netspec.DHCP} // the kernel's default
	}
	if e.Gateway.IsValid() {
		p.warn("a gateway without an address is ignored; use rd.route=")
	}
	e.Peer, e.Gateway = netip.Addr{}, netip.Addr{}
	for _, e.Mode = range modes {
		switch {
		case e.Mode == netspec.Static && !static:
			return errors.New("the address is missing")
		case static && (e.Mode == netspec.None || e.Mode == netspec.Static):
		case e.Mode == modeIBFT:
			if p.net.IBFT = true; e.Selects() && !static {
				e.Mode, e.IBFT = netspec.Default, true
				p.net.Interfaces = append(p.net.Interfaces, e)
			}
		default:
			p.net.Interfaces = append(p.net.Interfaces, e)
		}
	}
	return nil
}

func isMode(v string) bool {
	modes, _ := parseModes(v)
	return modes != nil
}

// parseModes takes a list, as NetworkManager does in ip=dhcp,dhcp6.
func parseModes(v string) (modes []netspec.Mode, err error) {
	for name := range strings.SplitSeq(strings.ToLower(v), ",") {
		mode := netspec.Mode(name)
		switch name {
		case "":
			continue
		case "dhcp", "dhcp6", "auto6", "link6", "ibft", "none", "static":
		case "on", "any", "both", "bootp", "rarp", "dhcp4", "single-dhcp":
			mode = netspec.DHCP
		case "either6", "auto":
			mode = netspec.Auto6
		case "off":
			mode = netspec.None
		default:
			return nil, fmt.Errorf("mode %q is none of dhcp, dhcp6, auto6, either6, link6, ibft, none", name)
		}
		modes = append(modes, mode)
	}
	return modes, nil
}

// readAddresses leaves the length of e.Addr invalid if no mask is given.
func readAddresses(f []string, e *netspec.Interface) error {
	text, length, hasLength := strings.Cut(f[fieldAddr], "/")
	if hasLength && strings.HasSuffix(length, "]") {
		text, length = text+"]", strings.TrimSuffix(length, "]")
	}
	addr, addrErr := parseAddr(text)
	bits, maskErr := parseMask(cmp.Or(f[fieldMask], length))
	var peerErr, gatewayErr error
	e.Peer, peerErr = parseAddr(f[fieldPeer])
	e.Gateway, gatewayErr = parseAddr(f[fieldGateway])
	err := cmp.Or(addrErr, peerErr, gatewayErr, maskErr)
	switch {
	case err != nil || !addr.IsValid():
		return err
	case addr.IsMulticast() || addr.IsLoopback():
		return fmt.Errorf("%s cannot be an interface's address", addr)
	case bits > addr.BitLen():
		return fmt.Errorf("the mask is longer than %s", addr)
	}
	for _, other := range []netip.Addr{e.Peer, e.Gateway} {
		if other.IsValid() && other.Is4() != addr.Is4() {
			return fmt.Errorf("%s and %s are of different families", addr, other)
		}
	}
	e.Addr = netip.PrefixFrom(addr, cmp.Or(bits, -1))
	return nil
}

// readRest reads what follows the mode: dracut's MTU and MAC address, or the
// kernel's two name servers and NTP server. Their shapes tell them apart.
func (p *parser) readRest(f []string, e *netspec.Interface) (err error) {
	const macFields, dnsFields = 6, 2
	for len(f) > 0 && f[len(f)-1] == "" {
		f = f[:len(f)-1]
	}
	if len(f) == 0 {
		return nil
	}
	if rest := strings.Join(f[1:], ":"); len(f) == 1+macFields || !strings.ContainsAny(f[0]+rest, ".[") || f[0] != "" && !strings.ContainsAny(f[0], ".[") {
		if e.MTU, err = parseMTU(f[0]); err == nil && rest != "" {
			e.MAC, err = parseMAC(rest)
		}
		return err
	}
	for i, text := range f {
		addr, err := parseAddr(text)
		switch {
		case err != nil:
			return err
		case i > dnsFields:
			return errors.New("there are too many fields")
		case !addr.IsValid():
		case i == dnsFields:
			p.warn("the NTP server %s is ignored", addr)
		default:
			e.DNS = append(e.DNS, addr)
		}
	}
	return nil
}

// complete fills in what an entry leaves to the keys beside ip=, and to custom.
func (n *networkWords) complete(e *netspec.Interface) error {
	e.MTU, e.HostName = cmp.Or(e.MTU, n.mtu), cmp.Or(e.HostName, n.hostName)
	if e.Mode != netspec.Static {
		return nil
	}
	addr := e.Addr.Addr()
	if !e.Gateway.IsValid() && n.gateway.BitLen() == addr.BitLen() {
		e.Gateway = n.gateway
	}
	if e.Addr.IsValid() {
		return nil
	}
	const usualLength6 = 64
	classful, _ := net.IP(addr.AsSlice()).DefaultMask().Size()
	if e.Addr = netip.PrefixFrom(addr, cmp.Or(n.bits, classful, usualLength6)); !e.Addr.IsValid() {
		return fmt.Errorf("netmask=%d is longer than %s", n.bits, addr)
	}
	return nil
}

// parseAddr returns the zero Addr for a blank field, and for the 0.0.0.0 that
// boot loaders put in one.
func parseAddr(v string) (netip.Addr, error) {
	text := v
	if inner, ok := strings.CutPrefix(v, "["); ok && strings.HasSuffix(inner, "]") {
		text = inner[:len(inner)-1]
	}
	addr, err := netip.ParseAddr(text)
	switch {
	case text == "" || addr.IsUnspecified():
		return netip.Addr{}, nil
	case err != nil || addr.Zone() != "":
		return netip.Addr{}, fmt.Errorf("%q is no IP address", v)
	}
	return addr.Unmap(), nil
}

// parseMask returns the length of a mask, or 0 for none.
func parseMask(v string) (int, error) {
	if bits, err := strconv.ParseUint(v, 10, 8); err == nil && bits <= 128 {
		return int(bits), nil
	}
	mask, err := parseAddr(v)
	ones, size := net.IPMask(mask.AsSlice()).Size()
	if err != nil || mask.IsValid() && size == 0 {
		return 0, fmt.Errorf("%q is no mask such as 255.255.255.0 or 24", v)
	}
	return ones, nil
}

func parseMTU(v string) (int, error) {
	const minMTU = 68 // RFC 791
	mtu, err := strconv.ParseUint(cmp.Or(v, "0"), 10, 16)
	if err != nil || mtu != 0 && mtu < minMTU {
		return 0, fmt.Errorf("%q is no MTU from %d to 65535", v, minMTU)
	}
	return int(mtu), nil
}

func checkHostName(v string) error {
	const maxHostName = 64 // the kernel's
	if len(v) > maxHostName || strings.Trim(strings.ToLower(v), "abcdefghijklmnopqrstuvwxyz0123456789.-_") != "" {
		return fmt.Errorf("%q is no host name of up to %d letters, digits, dots and hyphens", v, maxHostName)
	}
	return nil
}
