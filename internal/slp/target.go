package slp

import (
	"errors"
	"fmt"
	"strings"

	"github.com/iscsiboot/iscsiboot/rootpath"
)

// Attributes of the target template that queries use (RFC 4018 section 5.2).
const (
	AttrName     = "iscsi-name"
	AttrBootList = "boot-list"
)

// TargetURL is what a service:iscsi:target URL says (RFC 4018 section 5.2).
type TargetURL struct {
	Portal   rootpath.Portal
	Name     rootpath.Name
	Identity string // tells registrations of one target and portal apart; often empty
}

// ParseTargetURL reads service:iscsi:target://host[:port]/name[/identity].
func ParseTargetURL(s string) (TargetURL, error) {
	scheme, rest, _ := strings.Cut(s, "://")
	hostPort, path, _ := strings.Cut(rest, "/")
	name, identity, _ := strings.Cut(path, "/")
	if !strings.EqualFold(scheme, TypeTarget) || name == "" {
		return TargetURL{}, errors.New("a target's URL has the form " + TypeTarget + "://HOST[:PORT]/NAME")
	}
	var u TargetURL
	var err error
	if u.Portal, err = rootpath.ParsePortal(hostPort); err != nil {
		return TargetURL{}, err
	}
	if name, err = Unescape(name); err == nil {
		u.Name, err = rootpath.ParseName(name)
	}
	if err != nil {
		return TargetURL{}, fmt.Errorf("target name: %w", err)
	}
	if u.Identity, err = Unescape(identity); err != nil {
		return TargetURL{}, fmt.Errorf("identity: %w", err)
	}
	return u, nil
}
