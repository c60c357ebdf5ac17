package test

import (
	"fmt"
	"testing"
	"time"

	"github.com/iscsiboot/iscsiboot/internal/lab"
)

const (
	bothPaths = "iscsi:192.0.2.1:::1:" + rootName + " --root-path iscsi:192.0.2.2:::1:" + rootName
	timeouts  = "echo $(cat /sys/class/iscsi_session/*/recovery_tmo /sys/class/iscsi_connection/*/ping_tmo)"

	lonePaths, mappedPaths = "2000000 2000000 0 0", "5 5 5 5"
)

func awaitTimeouts(g *lab.Guest, want string) { awaitInGuest(g, `[ "$(`+timeouts+`)" = '`+want+`' ]`) }

// mapPaths makes /dev/dm-0 of two devices, and prefers the first.
func mapPaths(g *lab.Guest, features, first, second string) {
	g.Must(fmt.Sprintf(`dmsetup create --noudevsync map --table "0 $(blockdev --getsz %[2]s) multipath %[1]s 0 2 1 round-robin 0 1 1 %[2]s 1 round-robin 0 1 1 %[3]s 1"`,
		features, first, second))
}

func TestTimeoutsFollowTheMap(t *testing.T) {
	t.Parallel()
	l := lab.New(t)
	target := lab.Target{Name: rootName, LUNs: lab.LUNs{1: l.Disk(16 << 20), 2: l.Disk(16 << 20)}}
	server := l.Host("server", "192.0.2.1")
	server.Dnsmasq()
	first, second := server.Tgt(target), l.Host("second", "192.0.2.2").Tgt(target)
	g := l.Shell(lab.Shell{Modules: []string{"dm_multipath", "dm_round_robin"}, Contents: lab.DeviceMapper()})
	disks := func(settings string) (a, b, spare string) {
		s := decode(t, g.Run(attach(bothPaths)+" --json --cmdline '"+settings+"'"), 0).Sessions
		return s[0].LUNs[1].Device, s[1].LUNs[1].Device, s[1].LUNs[2].Device
	}
	a, b, spare := disks("")

	// With no map, whoever uses the second path has no other.
	second.Freeze()
	startWrite(g, b, "unmapped", 1)
	time.Sleep(18 * time.Second)
	if second.Thaw(); !written(g) {
		t.Fatal("a stall failed a write to a path that is in no map")
	}
	equalText(t, g.Must(timeouts), lonePaths+"\n")

	// Any other kind of map is no reason to give up.
	g.Must(`dmsetup create --noudevsync map --table "0 8 linear ` + a + ` 0"; sleep 1`)
	equalText(t, g.Must(timeouts+"; dmsetup remove --noudevsync map"), lonePaths+"\n")

	mapPaths(g, "0", a, b)
	awaitTimeouts(g, mappedPaths)
	awaitLog(g, "map.*no_path_retry queue", 1)
	expect(t, g.Run("iscsiboot status"), 0, "warning", "no_path_retry queue")
	g.Must("dmsetup message map 0 queue_if_no_path")
	expectAbsent(t, g.Must("iscsiboot status --json"), "no_path_retry")

	// The kernel's own pings start only with a connection, and this one is older than the map.
	g.Must("echo 600 >/sys/block/" + a[len("/dev/"):] + "/device/timeout")
	first.Freeze()
	if startWrite(g, "/dev/dm-0", "mapped", 1); !written(g) {
		t.Error("the map did not fail over")
	}
	awaitLog(g, "stopped answering pings", 1)
	first.Restart()
	awaitLog(g, "is up at 192.0.2.1", 1)

	// A disk beside the map has only its own session.
	g.Must("mkswap " + spare + " && swapon " + spare)
	awaitTimeouts(g, "5 2000000 5 0")
	g.Must("swapoff " + spare + "; dmsetup remove --noudevsync map")
	awaitTimeouts(g, lonePaths)

	g.Must("iscsiboot detach")
	a, b, _ = disks("rd.iscsi.param=node.session.timeo.replacement_timeout=77")
	equalText(t, g.Must(timeouts), "77 77 0 0\n")
	mapPaths(g, "1 queue_if_no_path", a, b)
	awaitTimeouts(g, "77 77 5 5")
}
