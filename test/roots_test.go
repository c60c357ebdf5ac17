package test

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/iscsiboot/iscsiboot/internal/lab"
)

// The kernel asks for a module in the middle of the mount.
func TestRootWithQuotasByItsPath(t *testing.T) {
	t.Parallel()
	l := lab.New(t)
	server := l.Host("server", "192.0.2.1")
	server.Dnsmasq()
	disk := l.RootDisk(lab.Root{Marker: "counted", Table: "gpt", Before: []string{"uefi"}})
	server.Must("tune2fs", "-O", "quota", fmt.Sprint(disk, "?offset=", 2<<20))
	server.Tgt(lab.Target{Name: rootName, LUNs: lab.LUNs{1: l.RootDisk(lab.Root{Marker: "other"}), 2: disk}})

	g := l.Boot(lab.Boot{Cmdline: "rw iscsi_target_ip=192.0.2.1 iscsi_target_name=" + rootName + " root=/dev/disk/by-path/ip-192.0.2.1:3260-iscsi-" + rootName + "-lun-2-part2"})

	contains(t, g.WaitRoot(), "marker=counted", "options=rw")
	g.Must("test -d /sys/module/quota_v2")
}

func TestLinksAreSpeltAsByUdev(t *testing.T) {
	t.Parallel()
	l := lab.New(t)
	server, d := l.Host("server", "192.0.2.1 2001:db8::1"), l.Debian()
	d.Add(lab.Contents{Copy: map[string]string{"/usr/bin/iscsiboot": lab.Binary(t, "iscsiboot")}})
	server.Dnsmasq(leases4, slaacOnly)
	server.Tgt(lab.Target{Name: rootName, LUNs: lab.LUNs{1: d.Disk(0), 300: l.RootDisk(lab.Root{Table: "dos"})}})
	path := "netroot=iscsi:[2001:db8::1]:::1:" + rootName

	g := l.Boot(lab.Boot{Cmdline: path + " systemd.show_status=error root=/dev/disk/by-id/wwn-0x60000000000000000e00000000010001"})

	g.WaitConsole(lab.MultiUser)
	links := strings.Fields(g.Must("udevadm settle; ls /dev/disk/by-path/*-part1 /dev/disk/by-id/*-part1"))
	if len(links) < 3 {
		t.Errorf("udev made only %q", links)
	}
	for _, link := range links {
		expect(t, g.Run("iscsiboot check --cmdline '"+path+" root="+link+"'"), 0, "root: found: partition 1 of LUN 412c")
	}
}

func TestMembersAreNeverMounted(t *testing.T) {
	t.Parallel()
	l := lab.New(t)
	const mirror = "mdadm --create /dev/md0 --run --force -l1 -n1 --bitmap=none -e %s $disk; mdadm --stop /dev/md0"
	const container = "IMSM_NO_PLATFORM=1 mdadm --create /dev/md0 --run --force -n1 -e %s $disk; mdadm --stop /dev/md0"
	makers := []string{
		fmt.Sprintf(mirror, "1.0"), fmt.Sprintf(mirror, "0.90"), fmt.Sprintf(mirror, "1.1"), fmt.Sprintf(mirror, "1.2"),
		fmt.Sprintf(container, "ddf"), "IMSM_DEVNAME_AS_SERIAL=1 " + fmt.Sprintf(container, "imsm"),
		"drbdmeta --force 0 v08 $disk internal create-md", "drbdmeta --force 0 v09 $disk internal create-md 1",
		"dd if=/dev/zero of=$disk bs=4k count=1; make-bcache -B $disk",
		fmt.Sprintf(mirror, "1.0"), // with the array's partition table
	}
	luns, machine := lab.LUNs{}, lab.Machine{MiB: 1024}
	for i := range makers {
		root := lab.Root{UUID: rootUUID}
		if i == len(makers)-1 {
			root.Table = "dos"
		}
		luns[i+1] = l.RootDisk(root)
		if err := os.Truncate(luns[i+1], 128<<20); err != nil {
			t.Fatal(err)
		}
		machine.QEMU = append(machine.QEMU, localDisk(luns[i+1])...)
	}
	g := l.Shell(lab.Shell{Machine: machine, NoISCSI: true, NoAgent: true, Modules: []string{"virtio_blk", "raid1"}, Contents: lab.Contents{
		Programs: []string{"mdadm", "drbdmeta", "make-bcache"},
		Packages: []string{"mdadm", "drbd-utils", "bcache-tools"}}})
	g.Must("mkdir -p /var/lock /var/run /var/lib/drbd /run/lock /run/mdadm")
	for i, maker := range makers {
		g.Must(fmt.Sprintf("set -e; disk=/dev/vd%c; %s", 'a'+i, maker))
	}
	g.PowerOff()

	server, h := l.Host("server", "192.0.2.1"), l.Host("host", "192.0.2.50")
	pool := l.Disk(128 << 20)
	luns[len(luns)+1] = pool
	libraries := lab.Package(t, "libfuse2") + "/lib/x86_64-linux-gnu:" + lab.Package(t, "libaio1") + "/usr/lib/x86_64-linux-gnu"
	server.Must("env", "LD_LIBRARY_PATH="+libraries, "PATH="+lab.Package(t, "zfs-fuse")+"/sbin:"+os.Getenv("PATH"), "sh", "-ec",
		`mount -t tmpfs none /var/lib; mkdir -p /var/lib/zfs /run/lock; zfs-fuse -n --no-kstat-mount >/run/zfs.log 2>&1 &
		trap "kill -9 $!" EXIT; for _ in $(seq 300); do zpool list && break; sleep 0.1; done; zpool create -f -m none pool "$0"; zpool export pool`, pool)
	server.Dnsmasq()
	server.Tgt(lab.Target{Name: rootName, LUNs: luns})
	for lun, disk := range luns {
		kind := strings.TrimSpace(server.Must("blkid", "-p", "-o", "value", "-s", "TYPE", disk))
		expect(t, checkWith(t, h, asHost, fmt.Sprintf("root=iscsi:192.0.2.1:::%x:%s", lun, rootName)), 0, "root: missing: ", "("+kind)
	}
	before := hashOf(t, luns[1])
	boot := l.Boot(lab.Boot{Cmdline: "rw rootfstype=ext4 iscsiboot.onfail=poweroff netroot=" + rootPath + " root=UUID=" + rootUUID})
	contains(t, boot.WaitFailure(), "belongs to a RAID array")
	if boot.WaitExit(); hashOf(t, luns[1]) != before {
		t.Error("the half of a mirror has changed")
	}
}
