package supervisor

import (
	"context"
	"slices"
	"time"

	"github.com/iscsiboot/iscsiboot/internal/linux/iscsitcp"
	"github.com/iscsiboot/iscsiboot/internal/linux/uevent"
	"github.com/iscsiboot/iscsiboot/internal/session/records"
)

const (
	// gatherTime lets the events of one change come together. A map lets go of
	// a path a moment after it has announced its new table.
	gatherTime = 100 * time.Millisecond
	// mapInterval is for what no event announces: the use of a disk beside a map,
	// and the end of a map's queueing.
	mapInterval = 5 * time.Second
)

// tune keeps the timeouts short while dm-multipath holds the disks, and long otherwise.
func (p *Path) tune(ctx context.Context, s *iscsitcp.Session, record *records.Record) {
	if events, err := uevent.Listen(); err != nil {
		p.Log.Infof("warning: session %d: %v; it will not notice a multipath map", s.ID, err)
	} else {
		defer events.Close()
		go p.hearOfDevices(ctx, events)
	}
	var warned []iscsitcp.Map
	for {
		info, _ := iscsitcp.Describe(s.ID)
		mapped, maps := info.Mapped()
		tuning := p.Tuning.For(mapped)
		if was := p.mapped.Swap(mapped); was != mapped {
			p.Log.Debugf("session %d: under a multipath map: %t; I/O waits %d s", s.ID, mapped, tuning.ReplacementTimeout)
		}
		var limit time.Duration
		if len(maps) > 0 {
			limit = mapInterval
		}
		if s.Health() == nil {
			// Each fails only if the session has just gone down, and its next start makes up for that.
			_ = s.FitTimeout(p.Tuning, mapped)
			if !record.Adopted() && s.SetPings(tuning) == nil && tuning.PingInterval == 0 {
				p.pinging.Store(false)
			}
			s.Persist(!mapped)
		}
		for _, m := range maps {
			if !m.Queues && !slices.Contains(warned, m) {
				p.Log.Infof("warning: session %d: %s", s.ID, m.Warning())
			}
		}
		if warned = maps; !p.retune.wait(ctx, limit) || !pause(ctx, gatherTime) {
			return
		}
	}
}

func (p *Path) hearOfDevices(ctx context.Context, events *uevent.Listener) {
	for {
		e, err := events.Next(ctx)
		if err != nil {
			return
		} else if e.Concerns("block") {
			p.retune.ring()
			p.chores.relist.Store(true)
			p.chores.wake.ring()
		}
	}
}
