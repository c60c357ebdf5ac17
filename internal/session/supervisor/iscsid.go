package supervisor

import (
	"fmt"
	"strings"
	"time"

	"github.com/iscsiboot/iscsiboot/internal/linux/iscsitcp"
	"github.com/iscsiboot/iscsiboot/internal/linux/sysfs"
)

// stallPatience is far longer than the kernel holds up a working iscsid.
const stallPatience = 3 * time.Second

// adopted reports whether the session is iscsid's to repair. It is not while
// iscsid waits for the disk itself, as it does if the target goes away while it
// starts: it opens its socket before it reads its libraries and node records.
func (p *Path) adopted() bool {
	if !p.Record.Adopted() {
		return false
	}
	if stall := stallOf(iscsitcp.Iscsid()); stall == "" || stall != p.stall {
		p.stall, p.stalled = stall, time.Now()
	}
	return time.Since(p.stalled) < stallPatience
}

// IscsidWaits reports whether iscsid is held up in the kernel at this moment.
func IscsidWaits() bool { return stallOf(iscsitcp.Iscsid()) != "" }

// stallOf returns "" unless the process or a child of it is in uninterruptible
// sleep. The text stays the same for as long as that one has not run.
func stallOf(pid int) string {
	children := sysfs.Read(fmt.Sprintf("/proc/%d/task/%[1]d/children", pid))
	for _, id := range strings.Fields(fmt.Sprintf("%d %s", pid, children)) {
		status := sysfs.Read("/proc/" + id + "/status") // it may have ended
		if _, switches, _ := strings.Cut(status, "\nvoluntary_ctxt_switches:"); strings.Contains(status, "\nState:\tD") {
			return id + switches
		}
	}
	return ""
}
