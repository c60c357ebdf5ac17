package main

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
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

// landmarks end the stages of our boot, as the kernel log has them.
var landmarks = [][2]string{
	{"start, network driver and DHCP", "iscsiboot: network: eth0"},
	{"storage modules and login", "iscsiboot: login:"},
	{"hand-off and scan", "iscsiboot: disk: /dev"},
	{"file system module and mount", "iscsiboot: root: mounted"},
	{"switch to the root's init", "root init starts"},
}

type contestant struct {
	name string
	// prepare builds the image, and returns what boots it.
	prepare func() func() *lab.Guest
}

func measureBoots(t lab.T, rounds int, only string) samples {
	first := lab.New(t)
	root := first.RootDisk(lab.Root{Contents: lab.Contents{Files: map[string]string{
		"/etc/os-release": "ID=lab\n",
		"/sbin/stamp":     "#!/bin/sh\necho root init starts >/dev/kmsg\nexec /sbin/init\n",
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
	var names, stageNames []string
	boots := map[string]func() *lab.Guest{}
	for _, c := range contestants {
		if strings.Contains(c.name, only) {
			names, boots[c.name] = append(names, c.name), c.prepare()
		}
	}
	times, stages := samples{}, samples{}
	for round := range rounds {
		for _, name := range names {
			g := boots[name]()
			log := g.Must("dmesg | grep -E 'as init process|iscsiboot:|root init starts'")
			g.Kill()
			began := stamp(t, log, "as init process")
			times.add(name, stamp(t, log, "root init starts")-began)
			fmt.Fprintf(os.Stderr, "round %d: %s: %.2f s\n", round+1, name, times[name][round])
			for _, mark := range landmarks {
				if name == ours {
					ended := stamp(t, log, mark[1])
					stages.add(mark[0], ended-began)
					began = ended
				}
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
	for _, mark := range landmarks {
		stageNames = append(stageNames, mark[0])
	}
	report("Seconds in iscsiboot's stages", stages, stageNames)
	return times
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
// modules, interface, target and device beforehand.
func busyboxScript(l *lab.Lab) func() *lab.Guest {
	contents := lab.OpenISCSI()
	contents.Files = map[string]string{"/init": `#!/bin/sh
/bin/mount -t proc proc /proc; mount -t sysfs sysfs /sys; mount -t devtmpfs dev /dev
while read -r module; do insmod "$module" 2>/dev/null; done </etc/lab/modules
` + peerAttach + `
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
