// Package socks asks a SOCKS5 proxy for a connection (RFC 1928, RFC 1929). It
// works on the caller's own socket and reads nothing past the reply, so that
// the socket can go to the kernel afterwards.
package socks

import (
	"context"
	"errors"
	"fmt"
	"net"
	"strings"

	"golang.org/x/net/proxy"

	"github.com/iscsiboot/iscsiboot/internal/network/hostport"
	"github.com/iscsiboot/iscsiboot/rootpath"
)

const defaultPort = 1080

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

// Connect turns conn, which leads to the proxy, into a connection to target. A failure closes it.
func (p Proxy) Connect(ctx context.Context, conn net.Conn, target rootpath.Portal) error {
	var auth *proxy.Auth
	if p.User != "" {
		auth = &proxy.Auth{User: p.User, Password: string(p.Password)}
	}
	client, err := proxy.SOCKS5("tcp", p.String(), auth, dialed{conn})
	if err == nil {
		_, err = client.(proxy.ContextDialer).DialContext(ctx, "tcp", target.String())
	}
	failure, ok := errors.AsType[*net.OpError](err)
	if !ok {
		return err
	}
	// The library tells its errors apart only by their texts.
	switch reason, refused := strings.CutPrefix(failure.Err.Error(), "unknown error "); {
	case refused:
		return fmt.Errorf("the proxy cannot connect: %s", reason)
	case strings.Contains(reason, "authentication"):
		return ErrAuth
	case strings.Contains(reason, "version"):
		return errors.New("this is no SOCKS5 proxy")
	}
	return fmt.Errorf("no answer from the proxy; check iscsiboot.socks; %w", failure.Err)
}

// dialed gives the library a connection that exists.
type dialed struct{ conn net.Conn }

func (d dialed) Dial(_, _ string) (net.Conn, error) { return d.conn, nil }

func (d dialed) DialContext(context.Context, string, string) (net.Conn, error) { return d.conn, nil }
