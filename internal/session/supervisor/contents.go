package supervisor

import (
	"cmp"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/iscsiboot/iscsiboot/internal/linux/iscsitcp"
	"github.com/iscsiboot/iscsiboot/internal/session/records"
	"github.com/iscsiboot/iscsiboot/internal/session/samedisk"
	"github.com/iscsiboot/iscsiboot/rootpath"
)

// settleTime is how long after opening a disk a formatter has wiped its old
// identifier. A program that keeps a disk open for writing is followed as often.
const settleTime = 2 * time.Second

// contents knows what is on the disks whose identifiers prove nothing. It has to
// follow this host's own formatting, which it hears of as udev does: the
// device is opened, and closed after writing. It is safe for concurrent use.
type contents struct {
	mu    sync.Mutex
	disks map[rootpath.LUN]*content
}

type content struct {
	id string
	// nodes are the devices through which it could be formatted: its own, and its map's.
	nodes []string
	// opened is the first open that no read has followed by settleTime, and
	// closed says that no read has followed a close after writing.
	opened time.Time
	closed bool
	// writer is whoever had it open for writing at the last read.
	writer *iscsitcp.Descriptor
	// due is when to read it next, if ever. ownOpens are ours, yet to be heard of.
	due      time.Time
	ownOpens int
	// rewritten is fixed at the start of an outage.
	rewritten bool
}

func newContents(recorded []records.Content) *contents {
	c := &contents{disks: map[rootpath.LUN]*content{}}
	for _, r := range recorded {
		c.disks[rootpath.LUNFromLinux(r.LinuxLUN)] = &content{id: r.ID}
	}
	return c
}

// with changes one disk's entry.
func (c *contents) with(lun rootpath.LUN, change func(*content)) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.disks[lun] == nil {
		c.disks[lun] = &content{}
	}
	change(c.disks[lun])
}

// copies returns the entries as they are now.
func (c *contents) copies() map[rootpath.LUN]content {
	c.mu.Lock()
	defer c.mu.Unlock()
	copies := map[rootpath.LUN]content{}
	for lun, disk := range c.disks {
		copies[lun] = *disk
	}
	return copies
}

// keepOnly forgets the disks that the session no longer has.
func (c *contents) keepOnly(disks []iscsitcp.Unit) {
	c.mu.Lock()
	defer c.mu.Unlock()
	maps.DeleteFunc(c.disks, func(lun rootpath.LUN, _ *content) bool {
		return !slices.ContainsFunc(disks, func(u iscsitcp.Unit) bool { return u.LUN == lun })
	})
}

func (c *contents) list() (list []records.Content) {
	for lun, disk := range c.copies() {
		if disk.id != "" {
			list = append(list, records.Content{LinuxLUN: lun.Linux(), ID: disk.id})
		}
	}
	slices.SortStableFunc(list, func(a, b records.Content) int { return cmp.Compare(a.LinuxLUN, b.LinuxLUN) })
	return list
}

func (c *contents) adopt(lun rootpath.LUN, id string) {
	c.with(lun, func(disk *content) { disk.id, disk.rewritten = id, false })
}

// against sets what the kernel and we know of a disk against what a portal shows.
func (c *contents) against(u iscsitcp.Unit, now samedisk.Disk) samedisk.Case {
	both := samedisk.Case{Was: samedisk.Disk{Unit: u.Identity(), ReadOnly: u.ReadOnly()}, Now: now}
	c.mu.Lock()
	defer c.mu.Unlock()
	for lun, disk := range c.disks {
		if lun == u.LUN {
			both.Was.Content, both.Rewritten = disk.id, disk.rewritten
		} else {
			both.Neighbours = append(both.Neighbours, disk.id)
		}
	}
	return both
}

// freeze notes which disks a formatter may have reached before the target was
// last heard. Whoever has opened one since has only been waiting.
func (c *contents) freeze(heard time.Time) {
	const lag = 250 * time.Millisecond // of our hearing about an open
	copies := c.copies()
	maps.DeleteFunc(copies, func(_ rootpath.LUN, disk content) bool {
		return disk.writer == nil && disk.opened.After(heard.Add(lag))
	})
	writers := writersOf(copies, func(disk content) bool { return !disk.opened.IsZero() && !disk.closed })
	for lun, disk := range copies {
		c.with(lun, func(now *content) { now.rewritten = disk.closed || now.closed || writers[lun] != nil })
	}
}

// beingWritten is what freeze would note at this moment.
func (c *contents) beingWritten(lun rootpath.LUN) bool {
	disk := c.copies()[lun]
	return disk.closed || writersOf(map[rootpath.LUN]content{lun: disk}, func(content) bool { return !disk.opened.IsZero() })[lun] != nil
}

// writersOf finds a writer of each wanted disk, in at most one search through the processes.
func writersOf(disks map[rootpath.LUN]content, wanted func(content) bool) map[rootpath.LUN]*iscsitcp.Descriptor {
	writers, sought := map[rootpath.LUN]*iscsitcp.Descriptor{}, map[string]rootpath.LUN{}
	for lun, disk := range disks {
		switch {
		case !wanted(disk):
		case disk.writer != nil && disk.writer.Writes():
			writers[lun] = disk.writer
		default:
			for _, node := range disk.nodes {
				sought[node] = lun
			}
		}
	}
	if len(sought) > 0 {
		for _, open := range iscsitcp.Descriptors(slices.Collect(maps.Keys(sought))) {
			if open.Writes() {
				writers[sought[open.Device]] = &open
			}
		}
	}
	return writers
}

// wasOpened and wasClosed take the kernel's news of a device.
func (disk *content) wasOpened() {
	if disk.ownOpens > 0 {
		disk.ownOpens--
	} else if disk.opened.IsZero() {
		disk.opened = time.Now()
		if disk.due.IsZero() {
			disk.due = disk.opened.Add(settleTime)
		}
	}
}

func (disk *content) wasClosed() { disk.closed, disk.due = true, time.Now() }

// wasRead takes the result of a read that began at this time. What has happened
// since shows in due, which was cleared then.
func (disk *content) wasRead(began time.Time, id string, writer *iscsitcp.Descriptor) {
	if disk.id = id; began.Sub(disk.opened) >= settleTime {
		disk.opened, disk.writer = time.Time{}, writer
	}
	if disk.due.IsZero() {
		disk.closed = false
		if !disk.opened.IsZero() {
			disk.due = disk.opened.Add(settleTime)
		} else if disk.writer != nil {
			disk.due = time.Now().Add(settleTime)
		}
	}
}
