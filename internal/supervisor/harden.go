package supervisor

import (
	"errors"
	"fmt"
	"os"
	"runtime"
	"runtime/debug"
	"strconv"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
)

// memoryLimit is where the Go runtime collects garbage. Collecting by a limit
// alone spares an idle process the collection every two minutes.
const memoryLimit = 8 << 20

// Harden lets the process work when memory is short and every dirty page waits
// for the disk that it must bring back. It does all that it can, and reports
// the rest.
func Harden() error {
	runtime.GOMAXPROCS(1)
	debug.SetGCPercent(-1)
	debug.SetMemoryLimit(memoryLimit)
	// Huge pages would multiply what is locked.
	_ = unix.Prctl(unix.PR_SET_THP_DISABLE, 1, 0, 0, 0)
	debug.FreeOSMemory()
	_ = os.WriteFile("/proc/self/comm", []byte("iscsiboot"), 0)

	errs := []error{lockMemory(), os.WriteFile("/proc/self/oom_score_adj", []byte("-1000"), 0)}
	// An I/O flusher's allocations never wait for writeback. The mark is per
	// thread, and kernels before 5.6 do not know it.
	if _, _, errno := syscall.AllThreadsSyscall6(unix.SYS_PRCTL, unix.PR_SET_IO_FLUSHER, 1, 0, 0, 0, 0); errno != 0 && errno != unix.EINVAL {
		errs = append(errs, fmt.Errorf("marking the process as an I/O flusher: %w", errno))
	}
	return errors.Join(errs...)
}

// lockMemory locks pages as they are touched, since the runtime maps far more
// than it uses, and reads in the whole program at once.
func lockMemory() error {
	if err := unix.Mlockall(unix.MCL_CURRENT | unix.MCL_FUTURE | unix.MCL_ONFAULT); err != nil {
		return fmt.Errorf("locking memory: %w", err)
	}
	maps, err := os.ReadFile("/proc/self/maps")
	if err != nil {
		return err
	}
	for line := range strings.Lines(string(maps)) {
		f := strings.Fields(line)
		if len(f) < 6 || !strings.HasPrefix(f[5], "/") || f[1][0] != 'r' {
			continue
		}
		from, to, _ := strings.Cut(f[0], "-")
		start, _ := strconv.ParseUint(from, 16, 64)
		end, _ := strconv.ParseUint(to, 16, 64)
		if _, _, errno := unix.Syscall(unix.SYS_MLOCK, uintptr(start), uintptr(end-start), 0); errno != 0 {
			return fmt.Errorf("locking %s in memory: %w", f[5], errno)
		}
	}
	return nil
}
