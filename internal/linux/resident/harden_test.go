//go:build !race

package resident

import (
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"runtime/metrics"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/iscsiboot/iscsiboot/internal/linux/sysfs"
)

const childEnv = "ISCSIBOOT_TEST_HARDEN"

// The runtime puts its heap at a random place, so this takes many processes.
func TestALockedHeapTakesNoNewPage(t *testing.T) {
	if os.Getenv(childEnv) == "" {
		for range 30 {
			cmd := exec.Command(os.Args[0], "-test.run=^"+t.Name()+"$")
			cmd.Env = append(os.Environ(), childEnv+"=1")
			if out, err := cmd.CombinedOutput(); err != nil {
				t.Fatalf("%v: %s", err, out)
			}
		}
		return
	}
	runtime.GOMAXPROCS(2)
	startThreads()
	// A supervisor is at work while it is hardened.
	var latest [2][64][]byte
	churn := func(worker, rounds int) {
		heap := []metrics.Sample{{Name: "/memory/classes/heap/objects:bytes"}, {Name: "/gc/heap/goal:bytes"}}
		for i := range rounds {
			page := make([]byte, 1<<(i%14))
			page[len(page)-1], latest[worker][i%64] = 1, page
			// On a busy machine the collector's thread may not run, and this, which makes garbage far
			// faster than a supervisor, would overrun any reserve.
			for behind := i%256 == 0; behind; behind = heap[0].Value.Uint64() > heap[1].Value.Uint64() {
				time.Sleep(time.Millisecond)
				metrics.Read(heap)
			}
		}
	}
	var workers sync.WaitGroup
	workers.Go(func() { churn(0, 2000) })
	if err := lockMemory(); err != nil {
		t.Fatalf("%v; locking takes root", err)
	}
	workers.Wait()
	before := anonymous(t)
	for worker := range latest {
		workers.Go(func() { churn(worker, 10000) })
	}
	workers.Wait()
	const strayKiB = 32 // the collector maps its queues afresh
	if after := anonymous(t); after > before+strayKiB {
		t.Errorf("it grew from %d KiB to %d", before, after)
	}
}

func anonymous(t *testing.T) (kib int) {
	_, rest, _ := strings.Cut(sysfs.Read("/proc/self/smaps_rollup"), "Anonymous:")
	if _, err := fmt.Sscan(rest, &kib); err != nil {
		t.Fatal(err)
	}
	return kib
}
