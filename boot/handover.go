package boot

import (
	"context"
	"net/netip"
	"strings"
	"sync"

	"github.com/iscsiboot/iscsiboot/internal/handover"
	"github.com/iscsiboot/iscsiboot/internal/lease"
	"github.com/iscsiboot/iscsiboot/internal/progress"
	"github.com/iscsiboot/iscsiboot/internal/uplink"
)

// handOver tells the real system to keep the interfaces that the sessions use,
// which set brought up. It does nothing on a running system.
func (r *run) handOver(set *uplink.Set, sessions ...int) {
	if !r.initramfs {
		return
	}
	var local []netip.Addr
	for _, id := range sessions {
		local = append(local, handover.LocalAddr(id))
	}
	needed, err := handover.Needed(local, set)
	if err == nil {
		err = handover.Write("/run", needed, r.settings.Supervise)
	}
	var names []string
	for _, i := range needed {
		names = append(names, progress.Plain(i.Name))
	}
	if err != nil {
		r.log.Infof("warning: network: %v; the real system may take the disk's interface down unless it is set up to keep it", err)
	} else if names != nil {
		r.log.Debugf("network: the real system is told to keep %s", strings.Join(names, ", "))
	}
}

// spares counts the paths that have had no session yet.
type spares struct {
	sync.WaitGroup
	// set brings up their interfaces. It is nil if they need none.
	set *uplink.Set
	run *run
	mu  sync.Mutex
}

// up is for a path that has got its session.
func (s *spares) up(session int) {
	defer s.Done()
	s.mu.Lock()
	defer s.mu.Unlock()
	s.run.handOver(s.set, session)
}

// keepLeases renews the host's leases in the background until stop is called.
func (r *run) keepLeases(ctx context.Context) (stop func()) {
	ctx, cancel := context.WithCancel(ctx)
	var running sync.WaitGroup
	running.Go(func() {
		if err := lease.Keep(ctx, r.dhcpTrust(false), r.log); ctx.Err() == nil {
			r.log.Infof("warning: network: nothing renews the leases: %v", err)
		}
	})
	return func() { cancel(); running.Wait() }
}
