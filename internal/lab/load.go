package lab

import (
	"encoding/binary"
	"fmt"
	"maps"
	"os"
	"strconv"
	"strings"
	"time"
)

// These are the writer's too.
const (
	loadThreads = 4
	loadRecord  = 4096
)

// Writer returns what a guest needs for [Guest.Load] and [Guest.Hog], added to c.
func Writer(t T, c Contents) Contents {
	t.Helper()
	copies := map[string]string{"/usr/bin/writer": Build(t, "", "./internal/lab/writer"), "/usr/bin/hog": Build(t, "", "./internal/lab/hog")}
	maps.Copy(copies, c.Copy)
	c.Copy = copies
	return c
}

// A Load is a stream of writes from a guest, watched from the target's side.
type Load struct {
	guest   *Guest
	backing *os.File
	first   int64
	// seen counts the first thread's records that have arrived.
	seen int64
	// counts are each thread's records, once Verify has them.
	counts [loadThreads]int64
}

// Load writes to device, from offset first on, until Verify. backing is the
// device's file on the target, which must be blank there and have room for
// 1 MiB a second.
func (g *Guest) Load(device, backing string, first int64) *Load {
	g.t.Helper()
	f, err := os.Open(backing)
	check(g.t, err)
	g.t.Cleanup(func() { _ = f.Close() })
	g.Must(fmt.Sprintf("rm -f /run/load.*; writer %s /run/load.stop %d >/run/load.log 2>&1 &", device, first))
	w := &Load{guest: g, backing: f, first: first}
	w.Flows()
	return w
}

func (w *Load) arrived(thread, n int64) bool {
	offset := w.first + (n*loadThreads+thread)*loadRecord
	record := make([]byte, loadRecord)
	_, err := w.backing.ReadAt(record, offset)
	check(w.guest.t, err)
	for i := int64(0); i < loadRecord; i += 8 {
		if binary.BigEndian.Uint64(record[i:]) != ^uint64(offset+i) {
			return false
		}
	}
	return true
}

// Flows waits for a write that had not arrived yet, and returns how long that took.
func (w *Load) Flows() time.Duration {
	t := w.guest.t
	t.Helper()
	began := time.Now()
	for w.arrived(0, w.seen) {
		w.seen++
	}
	for checked := began; !w.arrived(0, w.seen); time.Sleep(2 * time.Millisecond) {
		if time.Since(checked) < 10*time.Second {
			continue
		}
		checked = time.Now()
		if log := w.guest.Must("cat /run/load.log"); log != "" || time.Since(began) > patience {
			t.Fatalf("lab: no write reaches the target; the writer says %q", log)
		}
	}
	return time.Since(began)
}

// Verify ends the load, and checks that no write failed and that the target has
// each one. It returns their number.
func (w *Load) Verify() (writes int64) {
	t := w.guest.t
	t.Helper()
	report := strings.Fields(w.guest.Must("touch /run/load.stop; until [ -s /run/load.log ]; do sleep 0.1; done; cat /run/load.log"))
	if len(report) != 1+loadThreads || report[0] != "done" {
		t.Fatalf("lab: the writer says %q", report)
	}
	for thread := range int64(loadThreads) {
		count, _ := strconv.ParseInt(report[1+thread], 10, 64)
		for n := range count {
			if !w.arrived(thread, n) {
				t.Fatalf("lab: write %d of %d by thread %d was acknowledged and is not on the target", n, count, thread)
			}
		}
		w.counts[thread], writes = count, writes+count
	}
	return writes
}

// Wrote reports whether the load that Verify has ended wrote at an offset.
func (w *Load) Wrote(offset int64) bool {
	record := (offset - w.first) / loadRecord
	return offset >= w.first && record/loadThreads < w.counts[record%loadThreads]
}
