package rootpath

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strconv"
	"strings"
)

// DefaultPort is the well-known iSCSI port.
const DefaultPort = 3260

// Limits of RFC 1035 section 2.3.4.
const (
	maxHostName = 253
	maxLabel    = 63
)

// Portal is where a target listens.
type Portal struct {
	// Host is a DNS name or an address without brackets. It is empty when
	// discovery must supply it.
	Host string
	Port uint16
}

// ParsePortal reads "host", "host:port", "[IPv6]" or "[IPv6]:port".
func ParsePortal(s string) (Portal, error) {
	host, port := s, ""
	if i := strings.LastIndexByte(s, ':'); i > strings.LastIndexByte(s, ']') {
		host, port = s[:i], s[i+1:]
	}
	if host == "" {
		return Portal{}, fmt.Errorf("portal %q: the host is missing", s)
	}
	var p Portal
	var err error
	if p.Host, err = parseHost(host); err != nil {
		return Portal{}, fmt.Errorf("portal %q: %w", s, err)
	}
	if p.Port, err = parsePort(port); err != nil {
		return Portal{}, fmt.Errorf("portal %q: %w", s, err)
	}
	return p, nil
}

// String returns "host:port", with brackets round an IPv6 address.
func (p Portal) String() string { return net.JoinHostPort(p.Host, strconv.Itoa(int(p.Port))) }

var errBrackets = errors.New("an IPv6 address needs brackets")

// parseHost reads a host as RFC 3986 section 3.2.2 writes it, and returns
// addresses in canonical form.
func parseHost(s string) (string, error) {
	if inner, ok := strings.CutPrefix(s, "["); ok {
		inner, closed := strings.CutSuffix(inner, "]")
		addr, err := netip.ParseAddr(inner)
		if !closed || err != nil || addr.Zone() != "" && !isInterfaceName(addr.Zone()) {
			return "", errors.New("brackets must enclose an IPv6 address")
		}
		return addr.Unmap().String(), nil
	}
	if strings.Contains(s, ":") {
		return "", errBrackets
	}
	if _, err := netip.ParseAddr(s); err == nil {
		return s, nil
	}
	if strings.Trim(s, "0123456789.") == "" {
		return "", errors.New("an IPv4 address is four numbers from 0 to 255, without leading zeros")
	}
	if len(s) > maxHostName {
		return "", fmt.Errorf("a host name is at most %d bytes long", maxHostName)
	}
	for label := range strings.SplitSeq(strings.TrimSuffix(s, "."), ".") {
		if len(label) > maxLabel || !isWord(label, "-_") {
			return "", errors.New("a host name is labels of letters, digits and hyphens, joined by dots")
		}
	}
	return s, nil
}

func parsePort(s string) (uint16, error) {
	if s == "" {
		return DefaultPort, nil
	}
	n, err := strconv.ParseUint(s, 10, 16)
	if err != nil || n == 0 {
		return 0, errors.New("a port is a number from 1 to 65535")
	}
	return uint16(n), nil
}

func isInterfaceName(s string) bool { return isWord(s, "-_.") }

// isWord reports whether s is one or more letters, digits and runes of extra.
func isWord(s, extra string) bool {
	return s != "" && !strings.ContainsFunc(s, func(r rune) bool {
		return !isAlphanumeric(r) && !strings.ContainsRune(extra, r)
	})
}
