package lab

import (
	"fmt"
	"strings"
)

// A Hog is a program in a guest that takes more memory than there is.
type Hog struct{ guest *Guest }

// Hog starts to fill mebibytes of memory, and returns at once.
func (g *Guest) Hog(mebibytes int) Hog {
	g.t.Helper()
	// If memory runs out, the hog is to be killed and not the lab's shell.
	g.Must(fmt.Sprintf("rm -f /run/hog; (echo 1000 >/proc/self/oom_score_adj; hog %d; echo $? >/run/hog) >/dev/null 2>&1 &", mebibytes))
	return Hog{g}
}

// Wait returns once the hog has read back what it wrote, or the kernel has
// killed it for want of memory.
func (h Hog) Wait() (killed bool) {
	h.guest.t.Helper()
	code := strings.TrimSpace(h.guest.Must("until [ -s /run/hog ]; do sleep 0.5; done; cat /run/hog"))
	if killed = code == "137"; code != "0" && !killed {
		h.guest.t.Fatalf("lab: the hog ended with code %s: its memory came back changed, or not at all", code)
	}
	return killed
}
