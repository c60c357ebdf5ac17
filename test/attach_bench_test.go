package test

import (
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/iscsiboot/iscsiboot/internal/lab"
)

// BenchmarkAttach times the way from a link that is down to a block device, by
// the guest's clock, for us and for udhcpc with iscsistart in turn.
func BenchmarkAttach(b *testing.B) {
	l := lab.New(b)
	server := l.Host("server", "192.0.2.1")
	server.Dnsmasq("dhcp-option=17,iscsi:192.0.2.1:::1:" + rootName)
	server.Tgt(lab.Target{Name: rootName, LUNs: lab.LUNs{1: l.Disk(8 << 20)}})
	g := l.Shell(lab.Shell{Contents: lab.OpenISCSI()})
	timed := func(script string) float64 {
		out := g.Must("read a _ </proc/uptime; (" + script + ") >/dev/null && read z _ </proc/uptime && test -b /dev/sda && echo $a $z")
		g.Must("ip addr flush eth0; ip link set eth0 down; rm -rf /run/iscsiboot/lease*")
		start, end, _ := strings.Cut(strings.TrimSpace(out), " ")
		a, _ := strconv.ParseFloat(start, 64)
		z, _ := strconv.ParseFloat(end, 64)
		return z - a
	}
	var ours, theirs []float64
	for b.Loop() {
		ours = append(ours, timed("iscsiboot attach --initiator "+hostName))
		g.Must("udhcpc -q; iscsiboot detach; ip addr flush eth0; ip link set eth0 down")
		theirs = append(theirs, timed("udhcpc -q && iscsistart -i "+hostName+" -t "+rootName+" -g 1 -a 192.0.2.1 && until [ -b /dev/sda ]; do :; done"))
		// Claim iscsistart's session, which it cannot end itself.
		g.Must(`udhcpc -q; s=$(ls /sys/class/iscsi_session); echo '{"session":'${s#session}',"target":"` + rootName + `"}' >/run/iscsiboot/path-0.json
			iscsiboot detach; ip addr flush eth0; ip link set eth0 down`)
	}
	slices.Sort(ours)
	slices.Sort(theirs)
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(ours[len(ours)/2], "s/iscsiboot")
	b.ReportMetric(theirs[len(theirs)/2], "s/iscsistart")
}
