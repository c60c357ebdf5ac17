// Package socks asks a SOCKS5 proxy for a connection (RFC 1928, RFC 1929). It
// works on the caller's own socket and reads nothing past the reply, so that
// the socket can go to the kernel afterwards.
package socks

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"slices"
	"strings"

	"github.com/iscsiboot/iscsiboot/internal/network/hostport"
	"github.com/iscsiboot/iscsiboot/rootpath"
)

const (
	version = 5

	methodNone     = 0
	methodPassword = 2

	addressIPv4 = 1
	addressName = 3
	addressIPv6 = 4

	defaultPort = 1080
)

// ErrAuth is the error for a proxy that does not accept us.
var ErrAuth = errors.New("the proxy refused our user name and password, or wants some; check iscsiboot.socks")

// Proxy is a server. The zero value is none.
type Proxy struct {
	rootpath.Portal
	User     string
	Password rootpath.Secret
}

// Parse reads [user:password@]host[:port].
func Parse(s string) (Proxy, error) {
	var p Proxy
	if at := strings.LastIndexByte(s, '@'); at >= 0 {
		user, password, _ := strings.Cut(s[:at], ":")
		if p.User, p.Password, s = user, rootpath.Secret(password), s[at+1:]; user == "" || password == "" || max(len(user), len(password)) > 255 {
			return Proxy{}, errors.New("the user name and the password have 1 to 255 bytes each")
		}
	}
	var err error
	if p.Portal, err = hostport.Parse(s, defaultPort); err != nil {
		return Proxy{}, errors.New("write [user:password@]host[:port]") // s may be a password that lacks its "@"
	}
	return p, nil
}

// Connect turns conn, which leads to the proxy, into a connection to target.
func (p Proxy) Connect(conn io.ReadWriter, target rootpath.Portal) error {
	if err := p.authenticate(conn); err != nil {
		return err
	}
	const connect = 1
	request := []byte{version, connect, 0}
	switch addr, err := netip.ParseAddr(target.Host); {
	case err != nil:
		request = append(append(request, addressName, byte(len(target.Host))), target.Host...)
	case addr.Is4():
		request = append(append(request, addressIPv4), addr.AsSlice()...)
	default:
		request = append(append(request, addressIPv6), addr.AsSlice()...)
	}
	reply, err := exchange(conn, binary.BigEndian.AppendUint16(request, target.Port), 5)
	if err != nil {
		return err
	}
	if reply[1] != 0 {
		reasons := []string{2: "its rules forbid it", "network unreachable", "host unreachable", "connection refused", "timed out"}
		reason := "it failed"
		if code := int(reply[1]); code >= 2 && code < len(reasons) {
			reason = reasons[code]
		}
		return fmt.Errorf("the proxy cannot connect: %s (reply %d)", reason, reply[1])
	}
	// The proxy's own address and port follow, of which one byte has been read.
	rest := int(reply[4])
	switch reply[3] {
	case addressIPv4:
		rest = 3
	case addressIPv6:
		rest = 15
	}
	_, err = io.ReadFull(conn, make([]byte, rest+2))
	return err
}

func (p Proxy) authenticate(conn io.ReadWriter) error {
	greeting := []byte{version, 1, methodNone}
	if p.User != "" {
		greeting = []byte{version, 2, methodNone, methodPassword}
	}
	reply, err := exchange(conn, greeting, 2)
	switch {
	case err != nil:
		return err
	case reply[0] != version:
		return errors.New("this is no SOCKS5 proxy")
	case reply[1] == methodNone:
		return nil
	case reply[1] != methodPassword || p.User == "":
		return ErrAuth
	}
	reply, err = exchange(conn, slices.Concat([]byte{1, byte(len(p.User))}, []byte(p.User), []byte{byte(len(p.Password))}, []byte(p.Password)), 2)
	if err == nil && reply[1] != 0 {
		return ErrAuth
	}
	return err
}

func exchange(conn io.ReadWriter, request []byte, replyLen int) ([]byte, error) {
	if _, err := conn.Write(request); err != nil {
		return nil, err
	}
	reply := make([]byte, replyLen)
	if _, err := io.ReadFull(conn, reply); err != nil {
		return nil, fmt.Errorf("no answer from the proxy: %w", err)
	}
	return reply, nil
}
