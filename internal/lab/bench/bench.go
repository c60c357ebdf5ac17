package main

import (
	"fmt"
	"os"
	"strconv"
	"strings"

	"github.com/iscsiboot/iscsiboot/internal/lab"
)

// Every contestant gets these words. With the kernel's names, none waits for a renaming.
const anyFamily = "quiet ro init=/sbin/stamp rootfstype=ext4 fastboot net.ifnames=0 rd.iscsi.initiator=" + initiator

// Without IPv6, no peer waits for duplicate address detection.
const commonWords = anyFamily + " ipv6.disable=1"

// stampScript is the root's init. Where /proc is mounted, it also logs how the processor was used.
const stampScript = `#!/bin/sh
echo root init starts >/dev/kmsg
[ -e /proc/stat ] && read -r _ user _ system idle _ </proc/stat && echo "hundredths: $user $system $idle" >/dev/kmsg
exec /sbin/init
`

type bench struct {
	t      lab.T
	rounds int
	only   string
	// lab has dnsmasq with a root path, and tgt.
	lab  *lab.Lab
	root string
	// times are from /init, of every contestant so far.
	times samples
}

type contestant struct {
	name string
	// prepare builds the image and the servers, and returns what boots it.
	prepare func() func() *lab.Guest
}

func newBench(t lab.T, rounds int, only string) *bench {
	b := &bench{t: t, rounds: rounds, only: only, lab: lab.New(t), times: samples{}}
	b.root = b.lab.RootDisk(lab.Root{Label: "root", Contents: rootContents(t)})
	b.serve(b.lab).Dnsmasq("dhcp-option=17," + rootPath)
	return b
}

func rootContents(t lab.T) lab.Contents {
	return lab.Contents{Files: map[string]string{"/etc/os-release": "ID=lab\n", "/sbin/stamp": stampScript},
		Copy: map[string]string{"/sbin/ticks": lab.Build(t, "", "./internal/lab/bench/ticks")}}
}

// serve gives l a server with the root disk.
func (b *bench) serve(l *lab.Lab) *lab.Host {
	server := l.Host("server", "192.0.2.1 2001:db8::1")
	server.Tgt(lab.Target{Name: target, LUNs: lab.LUNs{1: b.root}})
	return server
}

// localDisk is a machine that has the root disk on a SCSI controller of its own.
func (b *bench) localDisk() lab.Machine {
	return lab.Machine{QEMU: []string{"-device", "virtio-scsi-pci", "-device", "scsi-hd,drive=root", "-drive", "if=none,id=root,format=raw,snapshot=on,file=" + b.root}}
}

// race boots each contestant in turn, for all the rounds, and returns their names.
func (b *bench) race(contestants []contestant, measure func(name string, g *lab.Guest, log string)) (names []string) {
	boots := map[string]func() *lab.Guest{}
	for _, c := range contestants {
		if strings.Contains(c.name, b.only) {
			names, boots[c.name] = append(names, c.name), c.prepare()
		}
	}
	for round := range b.rounds {
		for _, name := range names {
			g := boots[name]()
			log := g.Must("dmesg | sed -n '/as init process/,$p'")
			b.times.add(name, stamp(b.t, log, "root init starts")-stamp(b.t, log, "as init process"))
			fmt.Fprintf(os.Stderr, "round %d: %s: %.3f s\n", round+1, name, b.times[name][round])
			if b.only != "" {
				fmt.Fprint(os.Stderr, g.Console(), log)
			}
			if measure != nil {
				measure(name, g, log)
			}
			g.Kill()
		}
	}
	return names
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

// processor returns the seconds since the kernel started that it spent in programs, in the kernel and idle.
func processor(t lab.T, log string) (user, system, idle float64) {
	_, rest, _ := strings.Cut(log, "hundredths: ")
	if _, err := fmt.Sscan(rest, &user, &system, &idle); err != nil {
		t.Fatalf("%v in:\n%s", err, log)
	}
	return user / 100, system / 100, idle / 100
}
