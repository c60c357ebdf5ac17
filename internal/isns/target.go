package isns

import (
	"math"
	"net/netip"

	"github.com/iscsiboot/iscsiboot/rootpath"
)

// Bits of the node type (RFC 4171 section 6.4.2).
const (
	typeTarget    = 1
	typeInitiator = 2
)

// maxPortals limits those of one target, and its portal groups.
const maxPortals = 256

// Target is a storage node that can be reached.
type Target struct {
	Name    rootpath.Name
	Alias   string
	Portals []*Portal
}

// Portal is one way to a target.
type Portal struct {
	rootpath.Portal
	// Group is the portal group tag, or nil if the server stated none.
	Group *uint16
}

// targetAttributes are in the order that RFC 4171 section 5.6.5.2 then gives
// the reply: each node, followed by its portals and portal groups.
func targetAttributes() []attribute {
	return []attribute{{tag: tagName}, {tag: tagNodeType}, {tag: tagAlias}, {tag: tagPortalAddr}, {tag: tagPortalPort},
		{tag: tagGroupName}, {tag: tagGroupAddr}, {tag: tagGroupPort}, {tag: tagGroupTag}}
}

// parseTargets leaves out other nodes, and targets with a bad name or no portal.
func parseTargets(attributes []attribute) []*Target {
	var targets []*Target
	for start, end := 0, 1; start < len(attributes); start, end = end, end+1 {
		for end < len(attributes) && attributes[end].tag != tagName {
			end++
		}
		if t := parseTarget(attributes[start:end]); t != nil && len(t.Portals) > 0 {
			targets = append(targets, t)
		}
	}
	return targets
}

func parseTarget(attributes []attribute) *Target {
	name, err := rootpath.ParseName(attributes[0].text())
	if attributes[0].tag != tagName || err != nil {
		return nil
	}
	t := &Target{Name: name}
	var portals, groups []*Portal
	var group *Portal // the one being read
	var addr netip.Addr
	var isTarget, foreign bool
	for i := range attributes {
		switch a := &attributes[i]; a.tag {
		case tagNodeType:
			isTarget = a.number()&typeTarget != 0
		case tagAlias:
			t.Alias = a.text()
		case tagGroupName:
			foreign, group = !name.Equal(rootpath.Name(a.text())), nil
		case tagPortalAddr, tagGroupAddr:
			addr = a.addr()
		case tagPortalPort:
			portals, _ = withPortal(portals, addr, a.number())
		case tagGroupPort:
			if !foreign {
				groups, group = withPortal(groups, addr, a.number())
			}
		case tagGroupTag:
			if group != nil && len(a.value) > 0 {
				group.Group = new(uint16(a.number()))
			}
		}
	}
	if !isTarget {
		return nil
	}
	t.Portals = usable(portals, groups)
	return t
}

// withPortal adds a portal and returns it too, unless it is of no use.
func withPortal(list []*Portal, addr netip.Addr, port uint32) ([]*Portal, *Portal) {
	if port == 0 {
		port = rootpath.DefaultPort
	}
	// A larger number has the bit that means UDP (RFC 4171 section 6.3.2).
	if !addr.IsValid() || addr.IsUnspecified() || addr.IsMulticast() || port > math.MaxUint16 || len(list) == maxPortals {
		return list, nil
	}
	p := &Portal{Portal: rootpath.Portal{Host: addr.String(), Port: uint16(port)}}
	return append(list, p), p
}

// usable gives portals their tags, and drops those whose group has none, which
// denies access (RFC 4171 section 3.4).
func usable(portals, groups []*Portal) (kept []*Portal) {
	if portals == nil {
		portals = groups
	}
	for _, p := range portals {
		denied := false
		for _, g := range groups {
			if g.Portal == p.Portal {
				p.Group, denied = g.Group, g.Group == nil
			}
		}
		if !denied {
			kept = append(kept, p)
		}
	}
	return kept
}
