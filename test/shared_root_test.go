package test

import (
	"crypto/sha256"
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/iscsiboot/iscsiboot/internal/lab"
)

var overlayModules = []string{"virtio_pci", "virtio_net", "virtio_rng", "overlay", "ext4", "xfs", "erofs", "squashfs"}

func hashOf(t *testing.T, file string) [sha256.Size]byte {
	t.Helper()
	data, err := os.ReadFile(file)
	if err != nil {
		t.Fatal(err)
	}
	return sha256.Sum256(data)
}

// rack offers a disk to any host.
func rack(l *lab.Lab, disk string, dnsmasq ...string) *lab.Tgt {
	server := l.Host("server", "192.0.2.1")
	server.Dnsmasq(dnsmasq...)
	server.SLPD(server.Must("cat", example+"rack.reg"))
	return server.Tgt(lab.Target{Name: rootName, LUNs: lab.LUNs{1: disk}})
}

// scsiWrites are WRITE in its four sizes, WRITE SAME and UNMAP.
const scsiWrites = "scsi_sbc.opcode in {0x0a, 0x2a, 0xaa, 0x8a, 0x41, 0x93, 0x42}"

func TestRackFromOneLUN(t *testing.T) {
	t.Parallel()
	l := lab.New(t)
	disk := l.RootDisk(lab.Root{Marker: "shared", Table: "gpt", Contents: lab.Contents{Files: map[string]string{"/etc/machine-id": "common\n"}}})
	target := rack(l, disk, "dhcp-host=52:54:00:aa:00:01,named")

	// A host that is not told to share is warned, and leaves a journal to replay.
	careless := l.Boot(lab.Boot{Cmdline: "rw", Modules: overlayModules})
	careless.WaitRoot()
	contains(t, careless.WaitConsole("offered to any host"), "iscsiboot.overlay=tmpfs")
	careless.Must("echo >/dirty; sync")
	careless.Kill()
	contains(t, l.Host("admin").Must("dumpe2fs", "-h", disk+"?offset=1048576"), "needs_recovery")
	before, writes := hashOf(t, disk), len(l.Net.Packets(scsiWrites))
	if writes == 0 {
		t.Fatal("the filter sees no writes")
	}

	var guests []*lab.Guest
	for i, b := range []lab.Boot{{Cmdline: "overlayroot=tmpfs iscsiboot.overlay=tmpfs:16M rw rootflags=rw"}, {Cmdline: "rd.overlayfs"},
		{Copy: map[string]string{"/etc/iscsiboot.conf": example + "rack.conf"}}} {
		b.Modules, b.QEMU = overlayModules, []string{"-set", fmt.Sprint("device.nic0.mac=52:54:00:aa:00:0", i)}
		guests = append(guests, l.Boot(b))
	}
	identities := map[string]bool{}
	for i, g := range guests {
		contains(t, g.WaitRoot(), "marker=shared", "device=overlay")
		expectAbsent(t, g.Console(), "iscsiboot: warning")
		g.Must(fmt.Sprint("echo ", i, " >/marker && mv /etc /moved && mv /moved /etc && sync"))
		for line := range strings.Lines(g.Must("cat /etc/machine-id /etc/hostname; hostname")) {
			identities[line] = true
		}
	}
	if len(identities) != 6 || !identities["named\n"] || !identities["host-525400aa0000\n"] {
		t.Errorf("the hosts are %v", identities)
	}

	target.Restart()
	for i, g := range guests {
		equalText(t, g.Must("echo 3 >/proc/sys/vm/drop_caches; dd if=/dev/sda of=/dev/null count=1 bs=4k iflag=direct; cat /marker"), fmt.Sprintln(i))
		for _, attempt := range []string{"dd if=/dev/zero of=/dev/sda count=1 conv=fsync", "dd if=/dev/zero of=/dev/sda1 count=1 conv=fsync",
			"mount -o remount,rw /run/rootfs/disk && touch /run/rootfs/disk/x"} {
			g.Must("! { " + attempt + "; }")
		}
	}
	guests[0].Must("! dd if=/dev/zero of=/big bs=1M count=17")
	for _, g := range guests {
		g.PowerOff()
	}
	if now := len(l.Net.Packets(scsiWrites)); hashOf(t, disk) != before || now != writes {
		t.Errorf("the disk has changed, or %d writes were sent", now-writes)
	}
}

func TestOverlayOnOtherFileSystems(t *testing.T) {
	t.Parallel()
	l := lab.New(t)
	server, tree := l.Host("server", "192.0.2.1"), t.TempDir()
	server.Dnsmasq()
	server.Must("debugfs", "-R", "rdump / "+tree, l.RootDisk(lab.Root{Marker: "shared"}))
	luns := lab.LUNs{1: l.Disk(300 << 20), 2: l.Disk(0), 3: l.Disk(0)}
	server.Must("sh", "-ec", `mkfs.xfs -q "$1"; mkfs.erofs "$2" "$0"; mksquashfs "$0" "$3" -noappend -quiet`, tree, luns[1], luns[2], luns[3])
	filler := l.Shell(lab.Shell{NoISCSI: true, NoAgent: true, Modules: []string{"virtio_blk", "crc32c_generic", "xfs", "squashfs"},
		Machine: lab.Machine{QEMU: append(localDisk(luns[1]), localDisk(luns[3])...)}})
	filler.Must("mkdir /a /b && mount /dev/vda /a && mount /dev/vdb /b && cp -a /b/. /a && mount -o remount,ro /a && mount -o remount,rw /a && echo >/a/dirty && sync")
	filler.Kill()
	server.Tgt(lab.Target{Name: rootName, LUNs: luns})

	for lun, kind := range []string{1: "xfs", "erofs", "squashfs"} {
		if lun == 0 {
			continue
		}
		g := l.Boot(lab.Boot{Modules: overlayModules, Cmdline: fmt.Sprintf("iscsiboot.overlay=tmpfs root=iscsi:192.0.2.1:::%d:%s", lun, rootName)})
		contains(t, g.WaitRoot(), "marker=shared", "device=overlay")
		contains(t, g.Must("echo mine >/marker; cat /marker /proc/mounts"), "mine\n", "/run/rootfs/disk "+kind+" ro")
		g.PowerOff()
	}
	expectPackets(t, l.Net, scsiWrites, false)
}

func TestDebianOnASharedRoot(t *testing.T) {
	t.Parallel()
	l := lab.New(t)
	d := l.Debian()
	d.Add(lab.Contents{Files: map[string]string{"/etc/fstab": "LABEL=root / ext4 errors=remount-ro 0 1\n"}})
	disk := d.Disk(256)
	before := hashOf(t, disk)
	rack(l, disk)

	g := l.Boot(lab.Boot{Modules: overlayModules, Cmdline: "iscsiboot.overlay=tmpfs systemd.show_status=error"})

	g.WaitConsole(lab.MultiUser)
	equalText(t, g.Must("echo >/var/log/mine; systemctl --failed --no-legend; hostname"), "host-"+strings.ReplaceAll(g.NIC(0).MAC.String(), ":", "")+"\n")
	expectAbsent(t, g.Must("cat /etc/machine-id; ls /run/log/journal"), "0123456789abcdef")
	if g.Shutdown(); hashOf(t, disk) != before {
		t.Error("the disk has changed")
	}
}
