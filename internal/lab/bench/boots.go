package main

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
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
	report("Seconds from /init to the root's init", times, names,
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
		report("Seconds in the stages of "+name, stages[name], append(rows, outsideKernel))
	}
	return times
}

// turns gives the order of one round. A long boot averages out the moments in
// which the machine is slow, and a short one does not, so those come thrice.
func turns(names []string) []string {
	short := slices.DeleteFunc(slices.Clone(names), func(name string) bool { return !strings.HasPrefix(name, ours) && name != busybox })
	return slices.Concat(short, short, names)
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

// busyboxScript is the least that a hand-written initramfs can do. It knows its
// modules, interface, target and device beforehand, and leaves out the checksums
// that only some processors can load.
func busyboxScript(l *lab.Lab) func() *lab.Guest {
	contents := lab.OpenISCSI()
	contents.Files = map[string]string{"/init": `#!/bin/sh
/bin/mount -t proc proc /proc; mount -t sysfs sysfs /sys; mount -t devtmpfs dev /dev
while read -r module; do case $module in */arch/*) ;; *) insmod "$module" ;; esac; done </etc/lab/modules
echo modules are loaded >/dev/kmsg
udhcpc -q; echo DHCP is done >/dev/kmsg
` + peerLogin + `
mount -r -t ext4 /dev/sda /mnt; mount --move /dev /mnt/dev
exec switch_root /mnt /sbin/stamp
`}
	return func() *lab.Guest {
		return l.Shell(lab.Shell{Cmdline: commonWords, Modules: []string{"ext4"}, NoAgent: true, Contents: contents})
	}
}

func builders(l *lab.Lab) *lab.Debian {
	d := l.Debian("dracut-core", "dracut-network", "initramfs-tools", "open-iscsi", "lvm2", "dbus", "procps")
	d.Add(lab.Contents{Files: map[string]string{"/etc/iscsi/initiatorname.iscsi": "InitiatorName=" + initiator + "\n"}})
	return d
}

func booter(l *lab.Lab, d *lab.Debian, words string) func() *lab.Guest {
	return func() *lab.Guest {
		return l.Guest(lab.Machine{}, filepath.Join(d.Dir, "initrd"), commonWords+" "+words)
	}
}

// debianScripts gets only the modules and hooks that this boot needs, and is
// told its device, so that it need not try each disk.
func debianScripts(l *lab.Lab) func() *lab.Guest {
	d := builders(l)
	d.Add(lab.Contents{Files: map[string]string{
		"/etc/initramfs-tools/conf.d/bench": "MODULES=list\nCOMPRESS=gzip\nCOMPRESSLEVEL=1\nRESUME=none\nFSTYPE=ext4\n",
		"/etc/initramfs-tools/modules":      "virtio_pci\nvirtio_net\nsd_mod\next4\n",
	}})
	d.Must(`cd /usr/share/initramfs-tools; rm -f hooks/lvm2 hooks/dmsetup hooks/thermal hooks/fsck; mkinitramfs -o /initrd "$KERNEL"`)
	return booter(l, d, "ip=:::::eth0:dhcp root=/dev/sda iscsi_initiator="+initiator+" iscsi_target_ip=192.0.2.1 iscsi_target_name="+target)
}

// dracut builds without systemd, which is its faster form here, from the given
// modules and their dependencies alone.
func dracut(t lab.T, l *lab.Lab, modules, words string) func() *lab.Guest {
	d := builders(l)
	if modules == "iscsiboot" {
		lab.Binary(t, "iscsiboot-slpd")
		lab.Binary(t, "iscsiboot-mkinitramfs")
		pack := exec.Command(filepath.Join(lab.Source(t), "scripts/deb"))
		pack.Env = append(os.Environ(), "BIN="+filepath.Dir(lab.Binary(t, "iscsiboot")), "DIST="+l.Dir)
		deb, err := pack.Output()
		if err != nil {
			t.Fatalf("scripts/deb: %v", err)
		}
		d.Install(strings.TrimSpace(string(deb)))
	}
	d.Must(`dracut --no-compress --nostrip --nohardlink --no-hostonly --no-early-microcode --filesystems ext4 --omit 'systemd systemd-initrd dracut-systemd ifcfg' \
		--drivers 'virtio_pci virtio_net sd_mod iscsi_tcp crc32c_generic' --modules 'base kernel-modules rootfs-block ` + modules + `' /initrd "$KERNEL"`)
	return booter(l, d, "root="+rootPath+" rd.skipfsck "+words)
}
