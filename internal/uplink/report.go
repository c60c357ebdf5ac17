package uplink

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/iscsiboot/iscsiboot/dhcp"
	"github.com/iscsiboot/iscsiboot/internal/network"
	"github.com/iscsiboot/iscsiboot/internal/progress"
)

// maxListed keeps Pending readable on a host with hundreds of interfaces.
const maxListed = 12

// view is what a worker shows to the callers of its Set.
type view struct {
	name    string
	uplink  *Uplink     // nil until it is ready
	applied *dhcp.Lease // nil unless this run configured the interface

	obstacle, advice string // what is in the way, and what to try
	exchange         string // what DHCP is waiting for
}

// Pending says what is still awaited on each interface, then what to try. It
// is empty when nothing is.
func (s *Set) Pending() string {
	s.mu.Lock()
	defer s.mu.Unlock()
	var awaited, advice, names []string
	for _, link := range s.links {
		if link.Name != "lo" {
			names = append(names, link.Name)
		}
	}
	slices.Sort(names)
	there := strings.Join(abridge(names), ", ")
	for _, name := range s.cfg.Interfaces {
		if !slices.ContainsFunc(s.links, func(l network.Link) bool { return isNamed(l, name) }) {
			awaited = append(awaited, fmt.Sprintf("%s does not exist (there are: %s)", name, cmp.Or(there, "none")))
			advice = []string{"check the name, and that its driver is in the image"}
		}
	}
	if len(s.cfg.Interfaces) == 0 && len(s.workers) == 0 {
		if there == "" {
			return "no network interface exists; is its driver in the image?"
		}
		return progress.Plain("no Ethernet interface exists outside a bridge or bond (there are: " + there + "); is its driver in the image?")
	}
	for _, w := range s.byName() {
		what, try := w.shown.obstacle, w.shown.advice
		if w.shown.exchange != "" {
			what, try = w.shown.exchange, "check that a DHCP server or relay serves this network, and read its log"
		}
		if what != "" {
			awaited = append(awaited, w.shown.name+": "+what)
		}
		if try != "" && !slices.Contains(advice, try) {
			advice = append(advice, try)
		}
	}
	return progress.Plain(strings.Join(append(abridge(awaited), advice...), "; "))
}

func abridge(items []string) []string {
	if len(items) <= maxListed {
		return items
	}
	return append(items[:maxListed:maxListed], fmt.Sprintf("and %d more", len(items)-maxListed))
}

// publish shows the worker's state, after the progress line that it calls for.
func (w *worker) publish() {
	uplink := w.uplink()
	obstacle, advice := w.obstacle(uplink != nil)
	if uplink != nil {
		w.say(uplink)
	}
	w.set.mu.Lock()
	defer w.set.mu.Unlock()
	if !sameUplink(w.shown.uplink, uplink) {
		w.set.announce()
	}
	w.shown.name, w.shown.uplink = w.link.Name, uplink
	w.shown.obstacle, w.shown.advice = obstacle, advice
}

// showExchange shows what an exchange waits for, unless it has been abandoned.
func (w *worker) showExchange(ctx context.Context, what string) {
	w.set.mu.Lock()
	defer w.set.mu.Unlock()
	if ctx.Err() == nil {
		w.shown.exchange = what
	}
}

// uplink returns nil unless the interface is ready for use.
func (w *worker) uplink() *Uplink {
	u := &Uplink{Name: w.link.Name, Index: w.link.Index, MAC: w.link.MAC, Lease: w.lease}
	if w.lease != nil {
		u.Addrs = []netip.Prefix{w.lease.Addr} // the kernel's word of it may lag
	}
	for _, a := range w.link.Addrs {
		if !slices.Contains(u.Addrs, a.Prefix) {
			u.Addrs = append(u.Addrs, a.Prefix)
		}
	}
	noDHCP := !w.link.Ethernet || w.origin() == foreign && !firstIPv4(w.link).IsValid()
	if w.link.Carrier && len(u.Addrs) > 0 && (w.lease != nil || w.impatient || noDHCP) {
		return u
	}
	return nil
}

func (w *worker) obstacle(ready bool) (obstacle, advice string) {
	denied := errors.Is(w.failure, os.ErrPermission)
	switch {
	case ready && (w.failure == nil || denied):
		return "", ""
	case denied:
		return "root is needed to configure it", "run as root, or give it an address first"
	case errors.Is(w.failure, unix.EAFNOSUPPORT):
		return "the kernel has no packet sockets, which DHCP needs", "load the af_packet module"
	case w.failure != nil && !w.link.Up:
		return w.failure.Error(), "look in the kernel log for missing firmware"
	case w.failure != nil:
		return w.failure.Error(), ""
	case !w.link.Up && w.origin() == foreign:
		return "has an address but is down", "bring it up, or remove the address to use DHCP"
	case w.link.Master != 0 && w.origin() != foreign:
		return "is a port of a bridge or bond", "name the bridge or bond instead"
	case !w.link.Ethernet && w.origin() != foreign:
		return "has no address, and DHCP needs Ethernet", "give it an address first"
	case !w.link.Carrier:
		return "no carrier", "check the cable and the switch port"
	}
	return "waiting for DHCP", ""
}

// say logs the interface's line, and again only if it would read otherwise.
func (w *worker) say(u *Uplink) {
	var line string
	switch from := w.origin(); {
	case from == leased:
		line = w.lease.String()
	case from == recorded:
		line = fmt.Sprintf("%s, leased earlier from DHCP server %s", w.record.Addr, w.record.Server)
	case w.lease != nil:
		line = fmt.Sprintf("%s, already configured, options from DHCP server %s", w.lease.Addr, w.lease.Server)
	case w.exchange != nil:
		line = fmt.Sprintf("%s, already configured, no answer from DHCP yet", u.Addrs[0])
	default:
		line = fmt.Sprintf("%s, already configured", u.Addrs[0])
	}
	if line == w.said {
		return
	}
	log := w.set.cfg.Log.Infof
	if !w.set.cfg.NeedOptions && strings.HasPrefix(w.said, u.Addrs[0].String()+",") {
		log = w.set.cfg.Log.Debugf // the address is all that the caller wanted
	}
	w.said = line
	log("%s %s (%s)", u.Name, line, progress.Duration(time.Since(w.since)))
}
