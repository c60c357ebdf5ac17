package main

import (
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/iscsiboot/iscsiboot/internal/lab"
)

const (
	ours           = "iscsiboot"
	oursByName     = "iscsiboot, by SLP name"
	oursByList     = "iscsiboot, by SLP boot list"
	busybox        = "busybox, udhcpc and iscsistart"
	initramfsTools = "initramfs-tools with open-iscsi"
	dracutStock    = "dracut with its iscsi module"
	dracutOurs     = "dracut with iscsiboot"
)

// Every contestant gets these words. Without IPv6 no peer waits for duplicate
// address detection, and with the kernel's names none waits for a renaming.
const commonWords = "quiet ro init=/sbin/stamp rootfstype=ext4 fastboot ipv6.disable=1 net.ifnames=0 rd.iscsi.initiator=" + initiator

// landmark is the line of the kernel log that ends a stage.
type landmark struct{ stage, line string }

// landmarks are for the two boots whose stages are shown.
var landmarks = map[string][]landmark{
	ours: {
		{"Start, modules and DHCP, side by side", "iscsiboot: network: eth0"},
		{"The last modules, and login", "iscsiboot: login:"},
		{"Hand-off and scan", "iscsiboot: disk: /dev"},
		{"Hand-over of the network, and mount", "iscsiboot: root: mounted"},
		{"Switch to the root's init", "root init starts"},
	},
	busybox: {
		{"Modules", "modules are loaded"},
		{"DHCP", "DHCP is done"},
		{"iscsistart, until it creates the session", "scsi host0"},
		{"Login and scan", "Attached SCSI disk"},
		{"Mount and switch to the root's init", "root init starts"},
	},
}

// stampScript is the root's init. Where /proc is mounted, it also logs the
// hundredths of a second spent outside the kernel.
const stampScript = `#!/bin/sh
echo root init starts >/dev/kmsg
[ -e /proc/stat ] && read -r _ user _ </proc/stat && echo "user time $user" >/dev/kmsg
exec /sbin/init
`

const outsideKernel = "Of all that, outside the kernel"

type contestant struct {
	name string
	// prepare builds the image, and returns what boots it.
	prepare func() func() *lab.Guest
}

func measureBoots(t lab.T, rounds int, only string) samples {
	first := lab.New(t)
	root := first.RootDisk(lab.Root{Contents: lab.Contents{Files: map[string]string{
		"/etc/os-release": "ID=lab\n",
		"/sbin/stamp":     stampScript,
	}}})
	serve := func(l *lab.Lab, dhcp ...string) *lab.Lab {
		server := l.Host("server", "192.0.2.1")
		server.Dnsmasq(dhcp...)
		server.Tgt(lab.Target{Name: target, LUNs: lab.LUNs{1: root}})
		server.SLPD(lab.Registration("192.0.2.1:3260", target, initiator))
		return l
	}
	l := serve(first, "dhcp-option=17,"+rootPath)
	standAlone := func(l *lab.Lab) func() func() *lab.Guest {
		return func() func() *lab.Guest {
			return func() *lab.Guest { return l.Boot(lab.Boot{Cmdline: commonWords}) }
		}
	}
	contestants := []contestant{
		{ours, standAlone(l)},
		{oursByName, standAlone(serve(lab.New(t), "dhcp-option=17,iscsi::::1:"+target))},
		{oursByList, standAlone(serve(lab.New(t)))},
		{busybox, func() func() *lab.Guest { return busyboxScript(l) }},
		{initramfsTools, func() func() *lab.Guest { return debianScripts(l) }},
		{dracutStock, func() func() *lab.Guest { return dracut(t, l, "network network-legacy iscsi", "ip=eth0:dhcp") }},
		{dracutOurs, func() func() *lab.Guest { return dracut(t, l, "iscsiboot", "") }},
	}
	var names []string
	boots := map[string]func() *lab.Guest{}
	for _, c := range contestants {
		if strings.HasPrefix(c.name, only) {
			names, boots[c.name] = append(names, c.name), c.prepare()
		}
	}
	times, stages := samples{}, map[string]samples{ours: {}, busybox: {}}
	for round := range rounds {
		for _, name := range turns(names) {
			g := boots[name]()
			log := g.Must("dmesg | sed -n '/as init process/,$p'")
			g.Kill()
			began := stamp(t, log, "as init process")
			times.add(name, stamp(t, log, "root init starts")-began)
			fmt.Fprintf(os.Stderr, "round %d: %s: %.2f s\n", round+1, name, times[name][len(times[name])-1])
			for _, mark := range landmarks[name] {
				ended := stamp(t, log, mark.line)
				stages[name].add(mark.stage, ended-began)
				began = ended
			}
			var ticks float64
			if _, rest, _ := strings.Cut(log, "user time "); name == ours {
				if _, err := fmt.Sscan(rest, &ticks); err != nil {
					t.Fatalf("no user time in:\n%s", log)
				}
				stages[ours].add(outsideKernel, ticks/100)
			}
		}
	}
	report("Seconds from /init to the root's init", slices.Min, times, names,
		goal{ours: ours, theirs: busybox, atMost: 0.6},
		goal{ours: initramfsTools, theirs: ours, atLeast: 7},
		goal{ours: dracutStock, theirs: ours, atLeast: 15},
		goal{ours: dracutOurs, theirs: dracutStock, atMost: 0.6},
		goal{ours: oursByName, theirs: ours, atMost: 1.1},
		goal{ours: oursByList, theirs: ours, atMost: 1.2})
	for _, name := range []string{ours, busybox} {
		var rows []string
		for _, mark := range landmarks[name] {
			rows = append(rows, mark.stage)
		}
		report("Seconds in the stages of "+name, slices.Min, stages[name], append(rows, outsideKernel))
	}
	return times
}

// turns gives the order of one round. A long boot averages out the moments in
// which the machine is slow, and a short one does not, so those come five times.
func turns(names []string) []string {
	short := slices.DeleteFunc(slices.Clone(names), func(name string) bool { return !strings.HasPrefix(name, ours) && name != busybox })
	return slices.Concat(slices.Repeat(short, 4), names)
}

// stamp returns the time of the first line of a kernel log that has text.
func stamp(t lab.T, log, text string) float64 {
	for line := range strings.Lines(log) {
		if when, _, _ := strings.Cut(strings.TrimPrefix(line, "["), "]"); strings.Contains(line, text) {
			if seconds, err := strconv.ParseFloat(strings.TrimSpace(when), 64); err == nil {
				return seconds
			}
		}
	}
	t.Fatalf("no line has %q in:\n%s", text, log)
	return 0
}
