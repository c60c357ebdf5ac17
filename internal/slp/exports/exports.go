// Package exports reads what a storage server's iSCSI target, LIO or tgt, offers
// and to whom, and turns that into SLP registrations (RFC 4018). It never reads
// a secret.
package exports

import "net/netip"

// Export is one portal group of a target that has a logical unit.
type Export struct {
	Target, Alias string
	Group         uint16
	Portals       []netip.AddrPort // a wildcard stands for its own address family only
	Access        []Access
}

// Access is one way in: any of the names, from any of the networks, as any of
// the CHAP users. An empty list sets no condition.
type Access struct {
	Names    []string
	Networks []netip.Prefix
	Users    []string
}
