package main

import (
	"strconv"

	"github.com/iscsiboot/iscsiboot/internal/lab"
)

const (
	ourAttach  = "iscsiboot attach --initiator " + initiator
	untilDisk  = "until [ -b /dev/sda ]; do usleep 5000; done"
	peerAttach = "udhcpc -q && " + peerLogin
	peerLogin  = "iscsistart -i " + initiator + " -t " + target + " -g 1 -a 192.0.2.1 && " + untilDisk
	// A new supervisor locks its memory and reads each disk twice, and it pauses
	// before it replaces a connection that is not five seconds old.
	untilSettled = "until grep -q 'VmLck:.*[1-9]' /proc/$(pidof iscsiboot)/status; do sleep 0.1; done; sleep 8"

	mebibytes = 128
)

// measureSessions compares attaching and throughput, within one guest.
func measureSessions(t lab.T, rounds int) {
	l := lab.New(t)
	server := l.Host("server", "192.0.2.1")
	server.Dnsmasq("dhcp-option=17," + rootPath)
	server.Tgt(lab.Target{Name: target, LUNs: lab.LUNs{1: l.Disk(mebibytes << 20)}})
	g := l.Shell(lab.Shell{Contents: lab.OpenISCSI()})
	g.Must("mkdir -p /etc/iscsi /run/lock; echo InitiatorName=" + initiator + " >/etc/iscsi/initiatorname.iscsi; touch /etc/iscsi/iscsid.conf")
	const powerOn = "ip addr flush eth0; ip link set eth0 down; rm -f /run/iscsiboot/lease* /etc/resolv.conf"
	seconds, rates := samples{}, samples{}
	stream := func(name string) {
		count := " bs=1M count=" + strconv.Itoa(mebibytes)
		rates.add(name+", writing", mebibytes/timed(g, "dd if=/dev/zero of=/dev/sda oflag=direct"+count))
		rates.add(name+", reading", mebibytes/timed(g, "dd if=/dev/sda of=/dev/null iflag=direct"+count))
	}
	for range rounds {
		seconds.add("iscsiboot attach", timed(g, ourAttach))
		g.Must(untilSettled)
		stream("iscsiboot")
		g.Must("iscsiboot detach; " + powerOn)

		seconds.add("udhcpc and iscsistart", timed(g, peerAttach))
		// iscsistart cannot end its session, so it is recorded as ours.
		g.Must(`s=$(ls /sys/class/iscsi_session); echo '{"session":'${s#session}',"target":"` + target + `"}' >/run/iscsiboot/path-0.json; iscsiboot detach`)

		g.Must("iscsid && iscsiadm -m discovery -t st -p 192.0.2.1 && iscsiadm -m node -p 192.0.2.1 --login && " + untilDisk)
		stream("open-iscsi")
		g.Must("iscsiadm -m session --logout; kill -9 $(pidof iscsid); rm -f /run/iscsid.pid; " + powerOn)
	}
	report("Seconds from a link that is down to the block device", seconds, []string{"iscsiboot attach", "udhcpc and iscsistart"},
		goal{"iscsiboot attach", "udhcpc and iscsistart", 0.5})
	report("MiB a second", rates, []string{"iscsiboot, writing", "open-iscsi, writing", "iscsiboot, reading", "open-iscsi, reading"},
		goal{"open-iscsi, writing", "iscsiboot, writing", 1.05}, goal{"open-iscsi, reading", "iscsiboot, reading", 1.05})
}
