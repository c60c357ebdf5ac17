package main

import (
	"cmp"

	"github.com/iscsiboot/iscsiboot/internal/ibft/ibfttest"
	"github.com/iscsiboot/iscsiboot/internal/lab"
)

const (
	ours         = "iscsiboot"
	oursByName   = "iscsiboot, by SLP name"
	oursByList   = "iscsiboot, by SLP boot list"
	oursByISNS   = "iscsiboot, by iSNS"
	oursByIBFT   = "iscsiboot, by iBFT"
	oursByDHCP6  = "iscsiboot, by DHCPv6"
	oursDefault  = "iscsiboot, default image"
	floor        = "the floor: a local disk"
	busybox      = "busybox, udhcpc and iscsistart"
	fromInitUnit = "Seconds from /init to the root's init"
)

// landmarks are the lines of the kernel log that end the stages of our boot.
var landmarks = [][2]string{
	{"Start, the card's modules and DHCP", "iscsiboot: network: eth0"},
	{"The other modules, and the login", "iscsiboot: login:"},
	{"Hand-off and scan", "iscsiboot: disk: /dev"},
	{"Hand-over of the network, and mount", "iscsiboot: root: mounted"},
	{"Switch to the root's init", "root init starts"},
}

// images compares the stand-alone image, by each way to find a target, with the least that a script can do.
func (b *bench) images() {
	with := func(boot lab.Boot, servers func(*lab.Lab, *lab.Host)) func() func() *lab.Guest {
		return func() func() *lab.Guest {
			l := b.lab
			if boot.Cmdline = cmp.Or(boot.Cmdline, commonWords); servers != nil {
				l = lab.New(b.t)
				servers(l, b.serve(l))
			}
			return func() *lab.Guest { return l.Boot(boot) }
		}
	}
	bySLP := func(dhcp ...string) func(*lab.Lab, *lab.Host) {
		return func(_ *lab.Lab, server *lab.Host) {
			server.Dnsmasq(dhcp...)
			server.SLPD(lab.Registration("192.0.2.1:3260", target, initiator))
		}
	}
	table := b.lab.File("ibft.bin", string(ibfttest.Port(initiator, []byte{2, 0, 0, 0, 0, 1}, "192.0.2.20/24", "192.0.2.1", target).Marshal()))
	stages, rows := samples{}, []string{}
	names := b.race([]contestant{
		{ours, with(lab.Boot{}, nil)},
		{oursByName, with(lab.Boot{}, bySLP("dhcp-option=17,iscsi::::1:"+target))},
		{oursByList, with(lab.Boot{}, bySLP())},
		{oursByISNS, with(lab.Boot{}, func(_ *lab.Lab, server *lab.Host) {
			server.Dnsmasq("dhcp-option=83,192.0.2.1")
			isns := server.ISNS()
			isns.Register("storage", "target="+target+" portal=192.0.2.1:3260")
			isns.Domain("boot", true, initiator, target)
		})},
		{oursByIBFT, with(lab.Boot{Machine: lab.Machine{QEMU: []string{"-acpitable", "file=" + table, "-set", "device.nic0.mac=02:00:00:00:00:01"}}}, nil)},
		{oursByDHCP6, with(lab.Boot{Cmdline: anyFamily}, func(_ *lab.Lab, server *lab.Host) {
			server.Dnsmasq("dhcp-range=2001:db8::100,2001:db8::1ff,64,1h", "enable-ra", `dhcp-option=option6:59,"iscsi:[2001:db8::1]:::1:`+target+`"`)
		})},
		{oursDefault, with(lab.Boot{DefaultModules: true}, nil)},
		{floor, b.floorScript},
		{busybox, func() func() *lab.Guest { return b.booter(lab.Machine{}, b.busyboxImage(), "") }},
	}, func(name string, _ *lab.Guest, log string) {
		if name != ours {
			return
		}
		began := stamp(b.t, log, "as init process")
		rows = nil
		for _, mark := range landmarks {
			ended := stamp(b.t, log, mark[1])
			stages.add(mark[0], ended-began)
			began, rows = ended, append(rows, mark[0])
		}
		user, _, _ := processor(b.t, log)
		rows = append(rows, "Of all that, outside the kernel")
		stages.add(rows[len(rows)-1], user)
	})
	goals := []goal{{oursDefault, ours, 1.05}}
	for _, over := range []goal{{theirs: busybox, atMost: 0.5}, {theirs: floor, atMost: 1.1}} {
		for _, over.ours = range []string{ours, oursByName, oursByList, oursByISNS, oursByIBFT, oursByDHCP6} {
			goals = append(goals, over)
		}
	}
	report(fromInitUnit, b.times, names, goals...)
	report("Seconds in the stages of "+ours, stages, rows)
}

func (b *bench) booter(m lab.Machine, image, words string) func() *lab.Guest {
	return func() *lab.Guest { return b.lab.Guest(m, image, commonWords+" "+words) }
}

// The scripts know their modules and device beforehand, and leave out the checksums that only some processors can load.
const (
	scriptStart = `#!/bin/sh
/bin/mount -t proc proc /proc; mount -t sysfs sysfs /sys; mount -t devtmpfs dev /dev
while read -r module; do case $module in */arch/*) ;; *) insmod "$module" ;; esac; done </etc/lab/modules
echo modules are loaded >/dev/kmsg
`
	scriptEnd = `
mount -r -t ext4 /dev/sda /mnt; mount --move /dev /mnt/dev
exec switch_root /mnt /sbin/stamp
`
)

// floorScript loads the modules that any iSCSI boot needs, and then needs no server.
func (b *bench) floorScript() func() *lab.Guest {
	script := scriptStart + "ip link set eth0 up; ip address add 192.0.2.20/24 dev eth0; " + untilDisk + scriptEnd
	return b.booter(b.localDisk(), b.lab.ShellImage(lab.Shell{Modules: []string{"virtio_scsi", "ext4"}, NoAgent: true,
		Contents: lab.Contents{Files: map[string]string{"/init": script}}}), "")
}

// busyboxImage is the least that a hand-written initramfs can do.
func (b *bench) busyboxImage() string {
	contents := lab.OpenISCSI()
	contents.Programs = contents.Programs[:1]
	contents.Files = map[string]string{"/init": scriptStart + peerAttach + scriptEnd}
	return b.lab.ShellImage(lab.Shell{Modules: []string{"ext4"}, NoAgent: true, Contents: contents})
}
