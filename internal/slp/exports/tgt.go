package exports

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"time"
)

const tgtadmTimeout = 30 * time.Second

// Tgt asks the tgtd with a control port, through tgtadm.
func Tgt(ctx context.Context, controlPort uint16) ([]Export, error) {
	ctx, cancel := context.WithTimeout(ctx, tgtadmTimeout)
	defer cancel()
	var shown [2]string
	for i, mode := range []string{"portal", "target"} {
		var stderr bytes.Buffer
		cmd := exec.CommandContext(ctx, "tgtadm", "--control-port", strconv.Itoa(int(controlPort)), "--lld", "iscsi", "--op", "show", "--mode", mode)
		cmd.Stderr = &stderr
		out, err := cmd.Output()
		if errors.Is(err, exec.ErrNotFound) {
			return nil, fmt.Errorf("%w; it comes with tgt, in /usr/sbin", err)
		} else if err != nil {
			return nil, fmt.Errorf("%s (%w); tgtd must be running with control port %d, and answers only root", bytes.TrimSpace(stderr.Bytes()), err, controlPort)
		}
		shown[i] = string(out)
	}
	return parseTgt(shown[0], shown[1]), nil
}

// tgtTarget is what tgtadm shows of a target.
type tgtTarget struct {
	name                string
	iscsi, ready, units bool
	users, acl          []string
}

// parseTgt reads tgtadm's lists of portals and targets. Every target is at every portal.
func parseTgt(portals, targets string) (exports []Export) {
	var groups []Export
	for line := range strings.Lines(portals) {
		address, tag, _ := strings.Cut(strings.TrimPrefix(strings.TrimSpace(line), "Portal: "), ",")
		portal, err := netip.ParseAddrPort(address)
		group, tagErr := strconv.ParseUint(tag, 10, 16)
		if err != nil || tagErr != nil {
			continue
		}
		i := slices.IndexFunc(groups, func(e Export) bool { return e.Group == uint16(group) })
		if i < 0 {
			i, groups = len(groups), append(groups, Export{Group: uint16(group)})
		}
		groups[i].Portals = append(groups[i].Portals, portal)
	}
	for _, t := range parseTgtTargets(targets) {
		if access := t.access(); len(access) > 0 && t.iscsi && t.ready && t.units {
			for _, e := range groups {
				e.Target, e.Access = t.name, access
				exports = append(exports, e)
			}
		}
	}
	return exports
}

// parseTgtTargets goes by indentation: a target, its sections, their items.
func parseTgtTargets(shown string) (targets []*tgtTarget) {
	t, section := &tgtTarget{}, ""
	for line := range strings.Lines(shown) {
		text := strings.TrimSpace(line)
		switch indent := len(line) - len(strings.TrimLeft(line, " ")); {
		case text == "":
		case indent == 0 && strings.HasPrefix(text, "Target "):
			_, name, _ := strings.Cut(text, ": ")
			t, section = &tgtTarget{name: name}, ""
			targets = append(targets, t)
		case indent == 4:
			section = text
		case section == "System information:":
			t.iscsi, t.ready = t.iscsi || text == "Driver: iscsi", t.ready || text == "State: ready"
		case section == "LUN information:":
			t.units = t.units || strings.HasPrefix(text, "Type: ") && text != "Type: controller"
		case section == "Account information:" && !strings.HasSuffix(text, " (outgoing)"):
			t.users = append(t.users, text)
		case section == "ACL information:":
			t.acl = append(t.acl, text)
		}
	}
	return targets
}

// access reads the ACL, where tgtadm lists addresses and then names with nothing
// between. tgt 1.0.85 admits an initiator that matches either. Some versions
// demand both, and then fewer have access than this says.
func (t *tgtTarget) access() (ways []Access) {
	var a Access
	everywhere := false
	for _, entry := range t.acl {
		address := strings.NewReplacer("[", "", "]", "").Replace(entry)
		network, err := netip.ParsePrefix(address)
		if addr, addrErr := netip.ParseAddr(address); addrErr == nil {
			network, err = addr.Prefix(addr.BitLen())
		}
		switch {
		case err == nil:
			// What came before was a host name, which tgt never matches.
			a.Networks, a.Names = append(a.Networks, network), nil
		case entry == "ALL" && !slices.ContainsFunc(a.Names, isISCSIName):
			everywhere, a.Names = true, nil
		default:
			a.Names = append(a.Names, entry)
		}
	}
	if len(a.Names) > 0 {
		ways = append(ways, Access{Names: a.Names, Users: t.users})
	}
	if everywhere {
		ways = append(ways, Access{Users: t.users})
	} else if len(a.Networks) > 0 {
		ways = append(ways, Access{Networks: a.Networks, Users: t.users})
	}
	return ways
}

func isISCSIName(s string) bool {
	kind, _, _ := strings.Cut(strings.ToLower(s), ".")
	return kind == "iqn" || kind == "eui" || kind == "naa"
}
