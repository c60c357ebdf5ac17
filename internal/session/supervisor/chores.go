package supervisor

import (
	"context"
	"errors"
	"io/fs"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/iscsiboot/iscsiboot/internal/backoff"
	"github.com/iscsiboot/iscsiboot/internal/iscsi/scsi"
	"github.com/iscsiboot/iscsiboot/internal/linux/inotify"
	"github.com/iscsiboot/iscsiboot/internal/linux/iscsitcp"
	"github.com/iscsiboot/iscsiboot/internal/session/records"
	"github.com/iscsiboot/iscsiboot/internal/session/samedisk"
	"github.com/iscsiboot/iscsiboot/rootpath"
)

// chores is the work that goes through the session's own disks. It may stand
// still for a whole outage, so nothing ever waits for it.
type chores struct {
	wake bell
	// plan is that of the last reconnect, until it is taken up.
	plan atomic.Pointer[Plan]
	// relist says that block devices have come, gone or changed.
	relist atomic.Bool
	// watched maps a watch descriptor to its LUN.
	watched sync.Map
}

func (p *Path) doChores(ctx context.Context, s *iscsitcp.Session, record *records.Record) {
	watcher, err := inotify.New()
	if err != nil {
		p.Log.Infof("warning: session %d: %v; formatting a disk may be taken for a change of disks", s.ID, err)
	} else {
		defer watcher.Close()
		go p.hearOfOpens(ctx, watcher)
	}
	var disks, absent []iscsitcp.Unit
	var nextLook time.Time
	delay := backoff.Backoff{First: time.Second, Max: time.Minute}
	p.chores.relist.Store(true)
	for {
		if plan := p.chores.plan.Swap(nil); plan != nil {
			delay.Reset()
			absent, nextLook = p.follow(*plan, record), time.Now().Add(delay.Next())
		}
		if p.chores.relist.Swap(false) {
			disks = p.watchDisks(s, watcher)
		}
		if len(absent) > 0 && time.Until(nextLook) <= 0 {
			absent = slices.DeleteFunc(absent, func(disk iscsitcp.Unit) bool { return p.cameBack(ctx, disk) })
			nextLook = time.Now().Add(delay.Next())
		}
		next := p.readContents(ctx, disks)
		if len(absent) > 0 && (next.IsZero() || nextLook.Before(next)) {
			next = nextLook
		}
		var limit time.Duration
		if !next.IsZero() {
			limit = max(time.Until(next), 1)
		}
		if !p.chores.wake.wait(ctx, limit) {
			return
		}
	}
}

// follow rescans what has changed, and returns the disks that have yet to be judged.
func (p *Path) follow(plan Plan, record *records.Record) (absent []iscsitcp.Unit) {
	done := true
	for _, f := range plan {
		switch f.Action {
		case samedisk.Rescan:
			done = f.disk.Rescan() == nil && done // if the session is down again, the next plan has it
			p.chores.relist.Store(true)
		case samedisk.Later:
			absent = append(absent, f.disk)
		}
	}
	if done {
		record.ForgetConsent()
		p.consent.Store(nil)
	}
	return absent
}

// cameBack reports whether there is no need to look at an absent disk again.
func (p *Path) cameBack(ctx context.Context, disk iscsitcp.Unit) bool {
	now, err := iscsitcp.Ask(ctx, disk, func(r scsi.Reader) (samedisk.Disk, error) { return samedisk.Look(ctx, r, disk.LUN) })
	if err != nil {
		return errors.Is(err, fs.ErrNotExist)
	}
	action := samedisk.Judge(p.contents.against(disk, now)).Action
	if action != samedisk.Resume && action != samedisk.Wait {
		p.doubted.Store(true)
	}
	return action != samedisk.Wait
}

// watchDisks returns the disks that are known by their content.
func (p *Path) watchDisks(s *iscsitcp.Session, watcher *inotify.Watcher) []iscsitcp.Unit {
	info, _ := iscsitcp.Describe(s.ID)
	disks := slices.DeleteFunc(info.Disks(), func(u iscsitcp.Unit) bool { return !u.Identity().Anonymous() })
	p.contents.keepOnly(disks)
	for _, disk := range disks {
		nodes, unheard := []string{disk.Device}, false
		if m, ok := disk.Map(); ok {
			nodes = append(nodes, m.Device)
		}
		for _, node := range nodes {
			// Asking for every close keeps the kernel from merging two opens into one.
			if watch, err := watcher.Add(node, unix.IN_OPEN|unix.IN_CLOSE); err == nil {
				_, known := p.chores.watched.Swap(watch, disk.LUN)
				unheard = unheard || !known
			}
		}
		p.contents.with(disk.LUN, func(c *content) {
			if c.nodes = nodes; unheard {
				c.opened, c.due = time.Now(), time.Now()
			}
		})
	}
	return disks
}

func (p *Path) hearOfOpens(ctx context.Context, watcher *inotify.Watcher) {
	for event := range watcher.Events(ctx) {
		stored, ok := p.chores.watched.Load(event.Watch)
		lun, _ := stored.(rootpath.LUN)
		switch {
		case event.Mask&unix.IN_Q_OVERFLOW != 0:
			for lun := range p.contents.copies() {
				p.contents.with(lun, (*content).wasClosed)
			}
		case !ok || event.Mask&unix.IN_CLOSE_NOWRITE != 0:
			continue
		case event.Mask&unix.IN_IGNORED != 0:
			p.chores.watched.Delete(event.Watch)
		case event.Mask&unix.IN_OPEN != 0:
			p.contents.with(lun, (*content).wasOpened)
		default:
			p.contents.with(lun, (*content).wasClosed)
		}
		p.chores.wake.ring()
	}
}

// readContents reads the disks that are due, and returns when the next is, if any.
func (p *Path) readContents(ctx context.Context, disks []iscsitcp.Unit) (next time.Time) {
	began, known := time.Now(), p.contents.copies()
	isDue := func(c content) bool { return !c.due.IsZero() && !c.due.After(began) }
	writers := writersOf(known, func(c content) bool {
		return isDue(c) && (c.writer != nil || !c.opened.IsZero()) && began.Sub(c.opened) >= settleTime
	})
	for _, disk := range disks {
		if isDue(known[disk.LUN]) {
			p.contents.with(disk.LUN, func(c *content) { c.due = time.Time{}; c.ownOpens++ })
			now, err := tryThroughKernel(ctx, disk)
			p.contents.with(disk.LUN, func(c *content) {
				if err == nil && now.Read {
					c.wasRead(began, now.Content, writers[disk.LUN])
				} else {
					c.ownOpens, c.opened = 0, time.Time{} // the next open brings another try
				}
			})
			if now.Content != known[disk.LUN].id {
				p.recorder.wake.ring()
			}
		}
		p.contents.with(disk.LUN, func(c *content) {
			if !c.due.IsZero() && (next.IsZero() || c.due.Before(next)) {
				next = c.due
			}
		})
	}
	return next
}
