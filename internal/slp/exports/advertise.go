package exports

import (
	"crypto/sha256"
	"fmt"
	"maps"
	"math"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"github.com/iscsiboot/iscsiboot/internal/slp"
	"github.com/iscsiboot/iscsiboot/internal/slp/sa"
	"github.com/iscsiboot/iscsiboot/rootpath"
)

// Advertise returns a registration for each target, portal and identity, and
// warnings about what is unlikely to be meant.
func Advertise(exports []Export, rules []BootRule, scopes []string) (regs []sa.Registration, warnings []string) {
	used := make([]bool, len(rules))
	disks := map[string][]string{} // targets by the initiator that boots from them
	for _, e := range exports {
		if _, err := rootpath.ParseName(e.Target); err != nil {
			warnings = append(warnings, fmt.Sprintf("target %q is not advertised: %v", e.Target, err))
			continue
		}
		identities := identities(e.Access, func(a Access) (bootList []string) {
			for i, rule := range rules {
				if rule.covers(e.Target) {
					names := rule.bootList(a)
					bootList, used[i] = append(bootList, names...), used[i] || len(names) > 0
				}
			}
			return bootList
		})
		for _, id := range identities {
			bootList := slices.Compact(slices.Sorted(slices.Values(id.bootList)))
			for _, name := range bootList {
				if name = fold(name); !slices.Contains(disks[name], e.Target) {
					disks[name] = append(disks[name], e.Target)
				}
			}
			path, attributes := urlEscape(e.Target), e.attributes(id.Access, bootList)
			if len(identities) > 1 {
				path += "/" + id.label()
			}
			for _, portal := range e.Portals {
				if portal.Addr().IsLoopback() {
					continue
				}
				portal = netip.AddrPortFrom(portal.Addr().Unmap().WithZone(""), portal.Port())
				regs = append(regs, sa.Registration{
					URL:  fmt.Sprintf("%s://%s/%s", slp.TypeTarget, portal, path),
					Type: slp.TypeTarget, Language: slp.Language, Lifetime: math.MaxUint16, Scopes: scopes, Attributes: attributes,
				})
			}
		}
	}
	for i, rule := range rules {
		if !used[i] {
			warnings = append(warnings, fmt.Sprintf("--boot %s lets no host boot: it needs an exported target whose ACL names the host, "+
				"or --boot TARGET=INITIATOR for a target that is open to all", rule.text))
		}
	}
	for _, name := range slices.Sorted(maps.Keys(disks)) {
		if targets := disks[name]; len(targets) > 1 {
			slices.Sort(targets)
			warnings = append(warnings, fmt.Sprintf("%s may boot from %d targets, and tries %s first; choose with --boot TARGET", name, len(targets), targets[0]))
		}
	}
	return regs, warnings
}

// identity is what one registration can tell (RFC 4018 section 4.1.2).
type identity struct {
	Access
	bootList []string
}

// identities merges the names that share their other conditions.
func identities(list []Access, mayBoot func(Access) []string) (merged []identity) {
	place := map[string]int{}
	for _, a := range list {
		names := []string{anyone}
		if len(a.Names) > 0 {
			// An ACL for an initiator that is called "any" admits only that one.
			if a.Names = slices.DeleteFunc(slices.Clone(a.Names), isEveryone); len(a.Names) == 0 {
				continue
			}
			names = a.Names
		}
		i, ok := place[a.label()]
		if !ok {
			i, merged = len(merged), append(merged, identity{Access: Access{Networks: a.Networks, Users: a.Users}})
			place[a.label()] = i
		}
		merged[i].Names, merged[i].bootList = append(merged[i].Names, names...), append(merged[i].bootList, mayBoot(a)...)
	}
	return merged
}

// label stays the same while names come and go, and does not spell out the policy.
func (a Access) label() string {
	sum := sha256.Sum256(fmt.Appendf(nil, "%v %q", a.Networks, a.Users))
	return fmt.Sprintf("%x", sum[:6])
}

func (e Export) attributes(a Access, bootList []string) []sa.Attribute {
	var addrs, creds []string
	for _, network := range a.Networks {
		if network.IsSingleIP() {
			addrs = append(addrs, network.Addr().String())
		} else {
			addrs = append(addrs, network.String())
		}
	}
	for _, user := range a.Users {
		creds = append(creds, "chap/"+user)
	}
	var list []sa.Attribute
	add := func(tag string, values ...string) {
		if len(values) == 0 && strings.HasPrefix(tag, "auth-") {
			values = []string{anyone}
		}
		if len(values) > 0 && values[0] != "" {
			list = append(list, sa.Attribute{Tag: tag, Values: values})
		}
	}
	add(slp.AttrName, e.Target)
	add("portal-group", strconv.Itoa(int(e.Group)))
	add("transports", "tcp")
	add("alias", strings.ToValidUTF8(e.Alias, "?"))
	add("auth-name", a.Names...)
	add("auth-addr", addrs...)
	add("auth-cred", creds...)
	add(slp.AttrBootList, bootList...)
	return list
}

// urlEscape writes a name as the iscsi-char of RFC 4018 section 5.2.
func urlEscape(name string) string {
	var b strings.Builder
	for _, c := range []byte(name) {
		if 'a' <= c|0x20 && c|0x20 <= 'z' || '0' <= c && c <= '9' || c == ':' || c == '-' || c == '.' {
			b.WriteByte(c)
		} else {
			fmt.Fprintf(&b, `\%02x`, c)
		}
	}
	return b.String()
}
