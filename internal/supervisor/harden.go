package supervisor

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"runtime/debug"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/iscsiboot/iscsiboot/internal/sysfs"
)

const (
	// reserve is the free heap that is made resident beforehand.
	reserve = 6 << 20
	// spareThreads allows for all that may wait in the kernel at once: the log,
	// the leases' files, and for each path its record and its disks.
	spareThreads = 16
	// largestTable tells the runtime's tables that fill up from those that stay
	// almost empty, such as its index of the whole address space.
	largestTable = 2 << 20
)

// Harden lets the process work when memory has run out, and every page that
// could be freed waits for the disk that it must bring back. A page fault would
// then never end, so all that it will need is taken now. It does all that it
// can, and reports the rest.
func Harden() error {
	_ = os.WriteFile("/proc/self/comm", []byte("iscsiboot"), 0)
	runtime.GOMAXPROCS(1)
	// Collecting by a limit alone spares an idle process the collection every two minutes.
	debug.SetGCPercent(-1)
	// Huge pages would multiply what is locked.
	_ = unix.Prctl(unix.PR_SET_THP_DISABLE, 1, 0, 0, 0)
	errs := []error{os.WriteFile("/proc/self/oom_score_adj", []byte("-1000"), 0), becomeFlusher()}
	startThreads()
	return errors.Join(append(errs, lockMemory(), reachReserves())...)
}

// becomeFlusher keeps the process's allocations from waiting for writeback. The
// mark is per thread, and kernels before 5.6 do not know it.
func becomeFlusher() error {
	// To reach every thread the runtime stops them all, and would wait for one
	// that waits for the disk. So our own processes have the mark from birth.
	if marked, _ := unix.PrctlRetInt(unix.PR_GET_IO_FLUSHER, 0, 0, 0, 0); marked == 1 {
		return nil
	}
	if _, _, errno := syscall.AllThreadsSyscall6(unix.SYS_PRCTL, unix.PR_SET_IO_FLUSHER, 1, 0, 0, 0, 0); errno != 0 && errno != unix.EINVAL {
		return fmt.Errorf("marking the process as an I/O flusher: %w", errno)
	}
	return nil
}

// startThreads leaves the runtime with idle ones, which it never ends.
func startThreads() {
	var started, ended sync.WaitGroup
	started.Add(spareThreads)
	for range spareThreads {
		ended.Go(func() {
			runtime.LockOSThread()
			defer runtime.UnlockOSThread()
			started.Done()
			started.Wait()
		})
	}
	ended.Wait()
}

// lockMemory makes the program, the runtime's tables and a heap with room to
// spare resident. The runtime maps far more, which is locked only if it is touched.
func lockMemory() error {
	heapEnd := growHeap()
	maps := sysfs.Read("/proc/self/maps")
	// The second call leaves the first in force, but fills each new mapping at
	// once. That covers the scavenger, which cannot be turned off, and maps
	// anew the locked pages that it fails to release (sysUnusedOS).
	if err := errors.Join(unix.Mlockall(unix.MCL_CURRENT|unix.MCL_FUTURE|unix.MCL_ONFAULT), unix.Mlockall(unix.MCL_FUTURE)); err != nil {
		return fmt.Errorf("locking memory: %w", err)
	}
	for line := range strings.Lines(maps) {
		f := append(strings.Fields(line), "")
		from, to, _ := strings.Cut(f[0], "-")
		start, _ := strconv.ParseUint(from, 16, 64)
		end, _ := strconv.ParseUint(to, 16, 64)
		switch {
		case start < heapEnd && heapEnd <= end:
			end = heapEnd
		case strings.HasPrefix(f[5], "/") && f[1][0] == 'r' && f[1][3] == 'p':
		case f[1] != "rw-p" || end-start > largestTable:
			continue
		}
		if _, _, errno := unix.Syscall(unix.SYS_MLOCK, uintptr(start), uintptr(end-start), 0); errno != 0 {
			return fmt.Errorf("locking %s %s in memory: %w", f[0], f[5], errno)
		}
	}
	return nil
}

// growHeap has the runtime map the reserve, and limits it to that. It returns
// the address where the reserve ends; the allocator takes the lowest that is free.
func growHeap() (end uint64) {
	const piece = 8 << 10 // one of the runtime's pages, so that every gap is filled
	runtime.GC()
	pieces := make([]*[piece]byte, reserve/piece)
	for i := range pieces {
		pieces[i] = new([piece]byte)
		end = max(end, uint64(uintptr(unsafe.Pointer(pieces[i])))+piece)
	}
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	runtime.KeepAlive(pieces)
	debug.SetMemoryLimit(int64(stats.Sys - stats.HeapReleased))
	debug.FreeOSMemory()
	return end
}

// reachReserves is for what the kernel must allocate for a login: sockets, buffers
// and the files of sysfs. It keeps part of its last free pages for real-time
// tasks (gfp_to_alloc_flags), so every thread becomes one, of the lowest priority.
func reachReserves() error {
	for _, task := range sysfs.Glob("/proc/self/task/*") {
		id, _ := strconv.Atoi(filepath.Base(task))
		if err := unix.SchedSetAttr(id, &unix.SchedAttr{Policy: unix.SCHED_RR, Priority: 1}, 0); err != nil {
			return fmt.Errorf("becoming a real-time process: %w", err)
		}
	}
	return nil
}
