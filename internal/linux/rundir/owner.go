package rundir

import (
	"fmt"
	"os"
	"strings"

	"github.com/iscsiboot/iscsiboot/internal/linux/sysfs"
)

// Self names this process by its ID and start time, which no later one shares.
func Self() string { return process(fmt.Sprint(os.Getpid())) }

// Runs reports whether the process that a [Self] names is still there.
func Runs(owner string) bool {
	pid, _, named := strings.Cut(owner, "@")
	return named && process(pid) == owner
}

func process(pid string) string {
	const state, startTime = 0, 19 // among the fields that follow the name
	stat := sysfs.Read("/proc/" + pid + "/stat")
	fields := strings.Fields(stat[strings.LastIndexByte(stat, ')')+1:])
	if len(fields) <= startTime || fields[state] == "Z" {
		return ""
	}
	return pid + "@" + fields[startTime]
}
