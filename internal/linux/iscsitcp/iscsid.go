package iscsitcp

import (
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/iscsiboot/iscsiboot/internal/linux/sysfs"
)

// Iscsid returns the process ID of open-iscsi's daemon, or 0. It looks for the
// daemon's netlink socket, because connecting to its control socket would make
// systemd start it.
func Iscsid() int {
	for line := range strings.Lines(sysfs.Read("/proc/net/netlink")) {
		// The columns are socket, protocol, port and groups. Only root can join
		// a group, and iscsid takes its process ID for the port.
		f := strings.Fields(line)
		if len(f) > 3 && f[1] == strconv.Itoa(unix.NETLINK_ISCSI) && f[3] != "00000000" && sysfs.Text("/proc/"+f[2], "comm") == "iscsid" {
			pid, _ := strconv.Atoi(f[2])
			return pid
		}
	}
	return 0
}
