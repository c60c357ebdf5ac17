package network

import (
	"context"
	"fmt"
	"net"

	"github.com/iscsiboot/iscsiboot/internal/policy"
	"github.com/iscsiboot/iscsiboot/internal/stage/cause"
	"github.com/iscsiboot/iscsiboot/rootpath"
)

// Proxied reports whether connections go through a SOCKS proxy.
func (n *Network) Proxied() bool { return n.cfg.Settings.Policy.Proxy.Host != "" }

// dialThroughProxy reaches a target behind a firewall (RFC 3721 appendix B.2).
// The policy applies to the proxy and to the target alike.
func (n *Network) dialThroughProxy(ctx context.Context, portal rootpath.Portal, via pairing) (*net.TCPConn, error) {
	portal, err := n.admitRemotely(ctx, portal)
	if err != nil {
		return nil, err
	}
	proxy := n.cfg.Settings.Policy.Proxy
	socket, err := n.dial(ctx, proxy.Portal, via)
	if err == nil {
		if err = proxy.Connect(ctx, socket, portal); err != nil {
			err = cause.Errorf(cause.Proxy, "%w", err)
		}
	}
	if err != nil {
		return nil, fmt.Errorf("through SOCKS proxy %v: %w", proxy.Portal, err)
	}
	return socket, nil
}

// admitRemotely leaves a name for the proxy to resolve, unless the policy needs
// to see the address.
func (n *Network) admitRemotely(ctx context.Context, portal rootpath.Portal) (rootpath.Portal, error) {
	if err := n.cfg.Guard.Host(portal.Host); err != nil || !n.cfg.Guard.LimitsAddresses() {
		return portal, err
	}
	addrs, err := n.Resolver().LookupNetIP(ctx, "ip", portal.Host)
	if err != nil {
		return portal, n.ExplainDial(portal, err)
	}
	err = policy.ErrForbidden
	for _, addr := range addrs {
		if err = n.cfg.Guard.Address(portal.Host, addr); err == nil {
			return rootpath.Portal{Host: addr.Unmap().String(), Port: portal.Port}, nil
		}
	}
	return portal, err
}
