package resident

import (
	"bytes"
	"os"
	"path/filepath"
	"runtime"
	"strconv"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/iscsiboot/iscsiboot/internal/linux/sysfs"
)

// Reserves opens the kernel's last free pages to the process while a session
// needs it. The process itself takes no new memory, but the kernel must allocate
// for its sockets and for the files of sysfs, and with swap on the lost disk such
// an allocation can loop for ever. It is safe for concurrent use.
//
// Real-time tasks may take half of what the kernel keeps back (gfp_to_alloc_flags).
// That is of no use while the limit is boosted above what is free, and kswapd, which
// would end the boost, waits for the disk. So the boost is turned off meanwhile.
type Reserves struct {
	mu    sync.Mutex
	holds int
	// threads is listed beforehand, as the files are opened: that takes memory too.
	threads      []int
	created      int
	boost, scale *os.File
	savedBoost   []byte
}

// NewReserves does what it may, and leaves out the rest.
func NewReserves() *Reserves {
	r := &Reserves{}
	r.boost, _ = os.OpenFile("/proc/sys/vm/watermark_boost_factor", os.O_RDWR, 0)
	r.scale, _ = os.OpenFile("/proc/sys/vm/watermark_scale_factor", os.O_RDWR, 0)
	r.Prepare()
	return r
}

// Close is for when nothing holds the reserves.
func (r *Reserves) Close() { _, _ = r.boost.Close(), r.scale.Close() }

// Prepare takes note of new threads.
func (r *Reserves) Prepare() {
	created, _ := runtime.ThreadCreateProfile(nil)
	r.mu.Lock()
	known := created == r.created
	r.mu.Unlock()
	if known {
		return
	}
	var threads []int
	for _, task := range sysfs.Glob("/proc/self/task/*") {
		id, _ := strconv.Atoi(filepath.Base(task))
		threads = append(threads, id)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.threads, r.created = threads, created; r.holds > 0 {
		r.schedule(true)
	}
}

// Hold does nothing to a process that [Harden] has not given over to supervising.
func (r *Reserves) Hold() (release func()) {
	if !isFlusher() {
		return func() {}
	}
	r.mu.Lock()
	r.holds++
	r.schedule(true)
	if was := readSysctl(r.boost); len(was) > 0 && !bytes.Equal(was, []byte("0\n")) {
		r.savedBoost = was
		_, _ = r.boost.WriteAt([]byte("0\n"), 0)
		// Any write of this one ends a boost that is in force (setup_per_zone_wmarks).
		_, _ = r.scale.WriteAt(readSysctl(r.scale), 0)
	}
	r.mu.Unlock()
	r.Prepare()
	return r.release
}

func (r *Reserves) release() {
	r.Prepare()
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.holds--; r.holds > 0 {
		return
	}
	if r.savedBoost != nil {
		_, _ = r.boost.WriteAt(r.savedBoost, 0)
	}
	// A real-time task that reclaims memory would starve the I/O that frees it.
	r.savedBoost = nil
	r.schedule(false)
}

func (r *Reserves) schedule(urgent bool) {
	attr := unix.SchedAttr{Policy: unix.SCHED_NORMAL}
	if urgent {
		attr = unix.SchedAttr{Policy: unix.SCHED_RR, Priority: 1}
	}
	for _, id := range r.threads {
		// A thread of the program around us may have ended, and its ID be another's.
		if unix.Tgkill(os.Getpid(), id, 0) == nil {
			_ = unix.SchedSetAttr(id, &attr, 0) // a control group may forbid it
		}
	}
}

func readSysctl(f *os.File) []byte {
	value := make([]byte, 16)
	n, _ := f.ReadAt(value, 0) // it ends early, with an error
	return value[:n]
}

// UnlessDone holds the reserves from the limit on, until done is called. Memory
// may run out before a silent connection is given up, and stop the very look at it.
func (r *Reserves) UnlessDone(limit time.Duration) (done func()) {
	held := make(chan func(), 1)
	timer := time.AfterFunc(limit, func() { held <- r.Hold() })
	return func() {
		if !timer.Stop() {
			(<-held)()
		}
	}
}
