package resident

import (
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"strconv"
	"strings"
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
//
// The network card needs the last quarter for its receive buffers. Since Linux 6.7
// one allocation can move more than that to a processor's own list of free pages
// (nr_pcp_alloc), where no limit counts it. virtio_net then stops receiving until
// it has reclaimed memory (refill_work), which waits for the disk. So those lists
// are kept short meanwhile, which also has the kernel drain them (decay_pcp_high).
type Reserves struct {
	mu    sync.Mutex
	holds int
	// threads is listed beforehand, as the files are opened: that takes memory too.
	threads             []int
	created             int
	boost, scale, lists sysctl
}

// leastReserveKiB is a floor for vm.min_free_kbytes. Swap's own bookkeeping (add_to_swap) and the processors'
// lists draw on the same half as [Reserves], and can use up the megabyte that this is on a small host.
// One with transparent huge pages has far more (set_recommended_min_free_kbytes).
const leastReserveKiB = 8 << 10

// deepenReserves must come before an outage: a limit above what can be freed would shut everyone out.
func deepenReserves() {
	limit := openSysctl("min_free_kbytes")
	defer limit.file.Close()
	var now, available int
	_, rest, _ := strings.Cut(sysfs.Read("/proc/meminfo"), "MemAvailable:")
	if _, err := fmt.Sscan(string(limit.read())+" "+rest, &now, &available); err == nil && now < leastReserveKiB && available > 4*leastReserveKiB {
		limit.write([]byte(strconv.Itoa(leastReserveKiB)))
	}
}

// sysctl is a setting of the kernel's memory, which may be changed for a while.
type sysctl struct {
	file *os.File
	// saved is nil unless it has been changed.
	saved []byte
}

func openSysctl(name string) sysctl {
	file, _ := os.OpenFile("/proc/sys/vm/"+name, os.O_RDWR, 0)
	return sysctl{file: file}
}

func (s *sysctl) read() []byte {
	value := make([]byte, 16)
	n, _ := s.file.ReadAt(value, 0) // it ends early, with an error
	return value[:n]
}

func (s *sysctl) write(value []byte) { _, _ = s.file.WriteAt(value, 0) }

// change reports whether the setting had another value.
func (s *sysctl) change(value string) bool {
	was := s.read()
	if len(was) == 0 || string(was) == value {
		return false
	}
	s.saved = was
	s.write([]byte(value))
	return true
}

func (s *sysctl) restore() {
	if s.saved != nil {
		s.write(s.saved)
	}
	s.saved = nil
}

// NewReserves does what it may, and leaves out the rest.
func NewReserves() *Reserves {
	r := &Reserves{boost: openSysctl("watermark_boost_factor"), scale: openSysctl("watermark_scale_factor"), lists: openSysctl("percpu_pagelist_high_fraction")}
	r.Prepare()
	return r
}

// Close is for when nothing holds the reserves.
func (r *Reserves) Close() {
	_, _, _ = r.boost.file.Close(), r.scale.file.Close(), r.lists.file.Close()
}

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
	if r.boost.change("0\n") {
		r.scale.write(r.scale.read()) // any write of this one ends a boost that is in force (setup_per_zone_wmarks)
	}
	r.lists.change("2147483647\n") // of a zone's pages, which leaves the least that the kernel allows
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
	r.boost.restore()
	r.lists.restore()
	// A real-time task that reclaims memory would starve the I/O that frees it.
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
