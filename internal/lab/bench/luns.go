package main

import (
	"fmt"
	"strconv"
	"strings"

	"github.com/iscsiboot/iscsiboot/internal/lab"
)

// measureLUNs times an attach, and a reconnect, with few LUNs and with many.
func measureLUNs(t lab.T, rounds int) {
	const few, many = 25, 256
	name := func(what string, count int) string { return fmt.Sprintf("%s with %d LUNs", what, count) }
	seconds := samples{}
	for _, count := range []int{few, many} {
		l, luns := lab.New(t), lab.LUNs{}
		for lun := range count {
			luns[1+lun] = l.Disk(1 << 20)
		}
		server := l.Host("server", "192.0.2.1")
		server.Dnsmasq("dhcp-option=17," + rootPath)
		tgt := server.Tgt(lab.Target{Name: target, LUNs: luns})
		g := l.Shell(lab.Shell{})
		for range rounds {
			seconds.add(name("attach", count), timed(g, ourAttach+" --timeout 0"))
			g.Must(untilSettled + "; dmesg -c >/dev/null")
			tgt.DropConnection()
			log := g.Must("until dmesg | grep -q 'is up at'; do sleep 1; done; dmesg | grep iscsiboot:")
			seconds.add(name("a reconnect", count), stamp(t, log, "is up at")-stamp(t, log, "is down"))
			g.Must("iscsiboot detach; while pidof iscsiboot; do sleep 0.1; done")
		}
		g.Kill()
	}
	names := []string{name("attach", few), name("attach", many), name("a reconnect", few), name("a reconnect", many)}
	report("Seconds", seconds, names, goal{names[1], names[0], many / float64(few)}, goal{names[3], names[2], many / float64(few)})
}

// timed returns the seconds that a script takes on the guest's clock.
func timed(g *lab.Guest, script string) float64 {
	f := strings.Fields(g.Must("read a _ </proc/uptime; (" + script + ") >/dev/null 2>&1 && read z _ </proc/uptime && echo $a $z"))
	began, _ := strconv.ParseFloat(f[0], 64)
	ended, _ := strconv.ParseFloat(f[1], 64)
	return ended - began
}
