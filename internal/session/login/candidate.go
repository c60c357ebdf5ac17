package login

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/iscsiboot/iscsiboot/internal/progress"
	"github.com/iscsiboot/iscsiboot/rootpath"
)

// SourceDHCP is the source of a root path from a lease.
const SourceDHCP = "dhcp"

// Candidate is a place to boot from, and who named its portal.
type Candidate struct {
	rootpath.Path
	Source string
}

// FromNetwork reports whether anyone on the network could have named the portal.
func (c Candidate) FromNetwork() bool {
	return c.Source == SourceDHCP || c.Source == "slp" || c.Source == "isns"
}

// Targets is who this host is and where it may boot from.
type Targets struct {
	Initiator       rootpath.Name
	InitiatorSource string
	// Candidates are in the order to try. Those of one target are adjacent.
	Candidates []Candidate

	// AdmitLater, if not nil, comes before a target that is tried because a better
	// one was silent. Outranked says that the first is one already.
	AdmitLater func(context.Context, Request, []Candidate) error
	Outranked  bool
	// Patience, if not zero, limits the dials to a target that has others after it.
	Patience time.Duration
}

// ErrOutranked is how AdmitLater ends a try, so that the better targets are asked again.
var ErrOutranked = errors.New("a better one may yet answer")

// ByTarget groups candidates, keeping their order and dropping repeats.
func ByTarget(candidates []Candidate) [][]Candidate {
	var groups [][]Candidate
	index := map[rootpath.Name]int{}
	for _, c := range candidates {
		name := c.Target.Fold()
		i, seen := index[name]
		if !seen {
			i, index[name], groups = len(groups), len(groups), append(groups, nil)
		}
		if !slices.ContainsFunc(groups[i], func(o Candidate) bool { return o.Portal == c.Portal && o.Netdev == c.Netdev }) {
			groups[i] = append(groups[i], c)
		}
	}
	return groups
}

// Describe sums up a list of candidates in one line.
func Describe(candidates []Candidate) string {
	s := fmt.Sprintf("%s at %v", candidates[0].Target, candidates[0].Portal)
	if more := len(candidates) - 1; more > 0 {
		s += ", then " + progress.Count(more, "other candidate")
	}
	return s
}
