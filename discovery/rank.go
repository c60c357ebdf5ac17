package discovery

import (
	"cmp"
	"net/netip"
	"slices"
	"strings"

	"github.com/iscsiboot/iscsiboot/internal/slp/ua"
	"github.com/iscsiboot/iscsiboot/rootpath"
)

// offer is a candidate as one finder reports it.
type offer struct {
	Candidate
	class  int        // the lower, the sooner it is tried
	answer *ua.Answer // nil unless SLP has offered it
}

func (o *offer) url() string {
	if o.answer == nil {
		return ""
	}
	return o.answer.URL
}

func (o *offer) group() int {
	if o.PortalGroup == nil {
		return -1
	}
	return int(*o.PortalGroup)
}

// rank sorts offers and merges duplicates. Every field takes part in the
// comparison, so the order in which they arrived leaves no trace.
func rank(offers []*offer) []*offer {
	folded := make(map[rootpath.Name]rootpath.Name)
	for _, o := range offers {
		folded[o.Target] = o.Target.Fold()
	}
	slices.SortStableFunc(offers, func(a, b *offer) int {
		return cmp.Or(
			a.class-b.class,
			cmp.Compare(folded[a.Target], folded[b.Target]),
			comparePortals(a.Portal, b.Portal),
			a.Agent.Compare(b.Agent),
			cmp.Compare(a.Target, b.Target),
			cmp.Compare(a.Portal.Host, b.Portal.Host),
			cmp.Compare(a.url(), b.url()),
			cmp.Compare(a.Source, b.Source),
			cmp.Compare(a.Alias, b.Alias),
			a.group()-b.group(),
		)
	})
	var merged []*offer
	index := make(map[string]int)
	for _, o := range offers {
		key := strings.ToLower(o.Portal.String()) + " " + string(folded[o.Target])
		i, seen := index[key]
		if !seen {
			index[key], merged = len(merged), append(merged, o)
			continue
		}
		first := merged[i]
		known := o.Origin == first.Origin
		for _, other := range first.Others {
			known = known || o.Origin == other
		}
		if !known {
			first.Others = append(first.Others, o.Origin)
		}
		if first.PortalGroup == nil {
			first.PortalGroup = o.PortalGroup
		}
		if first.Alias == "" {
			first.Alias = o.Alias
		}
	}
	return merged
}

// comparePortals puts IPv4 before IPv6, and both before names, which need DNS.
func comparePortals(a, b rootpath.Portal) int {
	addrA, _ := netip.ParseAddr(a.Host)
	addrB, _ := netip.ParseAddr(b.Host)
	return cmp.Or(
		trueFirst(addrA.IsValid(), addrB.IsValid()),
		addrA.Compare(addrB),
		cmp.Compare(strings.ToLower(a.Host), strings.ToLower(b.Host)),
		cmp.Compare(a.Port, b.Port),
	)
}

func trueFirst(a, b bool) int {
	switch {
	case a == b:
		return 0
	case a:
		return -1
	}
	return 1
}
