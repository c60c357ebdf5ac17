package exports

import (
	"errors"
	"fmt"
	"path"
	"slices"
	"strings"

	"github.com/iscsiboot/iscsiboot/rootpath"
)

// anyone is the value that stands for every host (RFC 4018 section 5.2).
const anyone = "any"

// BootRule says who may boot from some targets.
type BootRule struct {
	text       string
	pattern    string
	initiators []string // empty: those that the ACL names
}

// ParseBootRule reads "acl", "TARGET" or "TARGET=INITIATOR,...". TARGET may
// hold wildcards, and "any" is every initiator.
func ParseBootRule(s string) (BootRule, error) {
	target, list, explicit := strings.Cut(s, "=")
	r := BootRule{text: s, pattern: fold(strings.TrimSpace(target))}
	if r.pattern == "acl" && !explicit {
		r.pattern = "*"
	}
	if _, err := path.Match(r.pattern, ""); err != nil || r.pattern == "" || strings.Contains(r.pattern, ",") {
		return r, errors.New("write acl, TARGET or TARGET=INITIATOR,INITIATOR, and repeat the flag for more targets")
	}
	if !explicit {
		return r, nil
	}
	for item := range strings.SplitSeq(list, ",") {
		name, err := rootpath.ParseName(strings.TrimSpace(item))
		if err != nil {
			return r, fmt.Errorf("initiator: %w", err)
		}
		if strings.ContainsAny(item, "*?") {
			return r, errors.New("an initiator's name has no wildcards; write any for every host")
		}
		r.initiators = append(r.initiators, string(name))
	}
	return r, nil
}

func fold(name string) string { return string(rootpath.Name(name).Fold()) }

// isEveryone reports whether hosts take a name in a list to mean them all.
func isEveryone(name string) bool { return fold(name) == anyone || fold(name) == "iscsi" }

func (r BootRule) covers(target string) bool {
	ok, _ := path.Match(r.pattern, fold(target)) // ParseBootRule has checked it
	return ok
}

// bootList returns those of the rule's initiators that have this access. Only
// the administrator's own "any" ever makes it everyone.
func (r BootRule) bootList(a Access) (list []string) {
	if len(a.Names) == 0 {
		return r.initiators
	}
	all := len(r.initiators) == 0 || slices.ContainsFunc(r.initiators, isEveryone)
	for _, name := range a.Names {
		if all || slices.ContainsFunc(r.initiators, func(i string) bool { return fold(i) == fold(name) }) {
			list = append(list, name)
		}
	}
	return list
}
