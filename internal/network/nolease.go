package network

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/iscsiboot/iscsiboot/internal/network/overhear"
	"github.com/iscsiboot/iscsiboot/internal/network/uplink"
	"github.com/iscsiboot/iscsiboot/internal/progress"
	"github.com/iscsiboot/iscsiboot/internal/stage/cause"
)

// listenAfter is when a wait for a lease is long enough to ask what else is on the link. A switch
// speaks only every 30 s, so this cannot be left until the wait has failed.
const listenAfter = time.Second

// leaseWait explains a wait for the first usable interface.
type leaseWait struct {
	set   *uplink.Set
	began time.Time

	mu   sync.Mutex
	ears map[string]*overhear.Ear
}

// listen goes on until ctx ends, on each card as it gets carrier.
func (w *leaseWait) listen(ctx context.Context) {
	const mostCards = 16
	for {
		select {
		case <-ctx.Done():
			return
		case <-time.After(listenAfter):
		}
		w.mu.Lock()
		for _, o := range w.set.Obstacles() {
			if o.Code != cause.NoLease || w.ears[o.Card] != nil || len(w.ears) >= mostCards {
				continue
			} else if link, err := net.InterfaceByName(o.Card); err == nil {
				w.ears[o.Card] = overhear.Listen(ctx, link.Index)
			}
		}
		w.mu.Unlock()
	}
}

// reminder gives advice only once the wait is longer than a healthy link and server may need.
func (w *leaseWait) reminder() []string {
	lines := w.why().Lines("a lease: ")
	if time.Since(w.began) < 5*time.Second {
		return lines[:1]
	}
	return lines
}

// why names the obstacle of the card that has come furthest, and has the others as details.
func (w *leaseWait) why() *cause.Error {
	obstacles := w.set.Obstacles()
	if len(obstacles) == 0 {
		return cause.Errorf(cause.NetworkSetup, "no interface has a usable address yet; check ip= and iscsiboot.interface")
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	var heard []string
	for i := range obstacles {
		if o := &obstacles[i]; o.Code == cause.NoLease && w.ears[o.Card] != nil {
			heard = append(heard, addHeard(o, w.ears[o.Card].Heard())...)
		}
	}
	rank := []cause.Code{cause.NoCarrier, cause.NoIPv6, cause.NoLease, cause.OnlyVLANs}
	slices.SortStableFunc(obstacles, func(a, b uplink.Obstacle) int {
		// Any other is a plain mistake, and comes first.
		return cmp.Compare(uint(slices.Index(rank, b.Code)), uint(slices.Index(rank, a.Code)))
	})
	e := &cause.Error{Code: obstacles[0].Code, What: obstacles[0].What, Fix: obstacles[0].Fix, Details: heard}
	for _, o := range obstacles[1:] {
		e.Details = append(e.Details, o.What)
	}
	e.Details = progress.Abridge(e.Details, 12)
	e.Err = errors.New(strings.Join(slices.DeleteFunc(append([]string{"no lease: " + e.What, e.Fix}, e.Details...), func(s string) bool { return s == "" }), "; "))
	return e
}

// addHeard blames the VLAN where all that the card hears is tagged. It returns further details.
func addHeard(o *uplink.Obstacle, h overhear.Heard) (details []string) {
	if tags := strings.ReplaceAll(strings.Trim(fmt.Sprint(h.VLANs), "[]"), " ", ", "); tags != "" && !h.Untagged {
		details = []string{o.What}
		o.Code, o.What = cause.OnlyVLANs, fmt.Sprintf("%s hears only tagged frames, of VLAN %s", o.Card, tags)
		o.Fix = fmt.Sprintf("add vlan=%s.%d:%[1]s, or untag the VLAN on the switch port", o.Card, h.VLANs[0])
	} else if tags != "" {
		details = []string{fmt.Sprintf("%s also hears tagged frames, of VLAN %s", o.Card, tags)}
	} else if !h.Untagged {
		details = []string{o.Card + " has heard no other host"}
	}
	if h.Switch != "" {
		line := fmt.Sprintf("%s is on port %s of switch %s", o.Card, h.Port, h.Switch)
		if h.NativeVLAN != 0 {
			line += fmt.Sprint(", whose untagged VLAN is ", h.NativeVLAN)
		}
		details = append(details, line)
	}
	return details
}
