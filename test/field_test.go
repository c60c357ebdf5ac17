//go:build field

package test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/iscsiboot/iscsiboot/internal/lab"
)

func (s *site) withInitramfsTools(files map[string]string) *lab.Debian {
	files["/etc/initramfs-tools/conf.d/lab"] = "MODULES=list\nCOMPRESSLEVEL=1\nRESUME=none\nFSTYPE=ext4\n"
	files["/etc/initramfs-tools/modules"] += "virtio_pci\nvirtio_net\nsd_mod\next4\n"
	files["/etc/iscsi/initiatorname.iscsi"] = "InitiatorName=" + hostName + "\n"
	d := s.debian13(files, "linux-image-amd64", "initramfs-tools", "open-iscsi", "lvm2", "cryptsetup-initramfs", "grub-efi-amd64-bin", "grub2-common")
	if files["/etc/crypttab"] == "" {
		d.Must("cd /usr/share/initramfs-tools; rm hooks/crypt* hooks/lvm2 scripts/*/cryptroot scripts/*/cryptopensc")
	}
	return d
}

func (s *site) withDracut(files map[string]string) *lab.Debian {
	files["/etc/dracut.conf.d/lab.conf"] = leanDracut + files["/etc/dracut.conf.d/lab.conf"]
	files["/etc/iscsi/initiatorname.iscsi"] = "InitiatorName=" + hostName + "\n"
	return s.debian13(files, cloudKernel, "dracut", "dracut-network", "isc-dhcp-client", "procps", "open-iscsi", "multipath-tools")
}

// noPings is for open-iscsi: until iscsid runs, one ping that an emulated guest is too slow for ends its session for good.
const noPings = "node.conn[0].timeo.noop_out_interval = 0\nnode.conn[0].timeo.noop_out_timeout = 0\n"

// withoutIscsid leaves the sessions to our supervisor.
const withoutIscsid = "systemctl mask iscsid.service iscsid.socket open-iscsi.service; "

func imageOf(d *lab.Debian) string { return d.Dir + "/boot/initrd.img-" + d.Kernel().Version }

// at returns a disk of so many MiB with the file system of d after the first of them.
func (s *site) at(d *lab.Debian, first, size int) string {
	disk := s.Disk(int64(size) << 20)
	s.server.Must("dd", "if="+d.Disk(1024), "of="+disk, "bs=1M", fmt.Sprint("seek=", first), "conv=sparse,notrunc")
	return disk
}

func TestFieldStandAlone(t *testing.T) {
	s := newSite(t)
	d := s.withInitramfsTools(map[string]string{})
	d.Must(withoutIscsid + "dpkg --no-triggers -i /iscsiboot.deb && iscsiboot-mkinitramfs --kernel-version $KERNEL --output /boot/initrd.img-$KERNEL")
	s.serve(d.Disk(1024))
	s.server.Dnsmasq(option17(rootPath))
	s.underLoad(s.boot(d, lab.Machine{}, imageOf(d), ""), secondLUN).powerOff()
}

// One image serves many hosts, and a script names each one's target.
func TestFieldInitramfsTools(t *testing.T) {
	s := newSite(t)
	d := s.withInitramfsTools(map[string]string{
		"/etc/iscsi/iscsi.initramfs":                      "ISCSI_TARGET_IP=192.0.2.1\n",
		"/etc/initramfs-tools/scripts/init-premount/name": "#!/bin/sh\n[ \"$1\" = prereqs ] || echo ISCSI_TARGET_NAME=" + rootName + " >>/etc/iscsi.initramfs\n",
	})
	d.Must(withoutIscsid + "dpkg --no-triggers -i /iscsiboot.deb && update-initramfs -c -k $KERNEL")
	s.serve(d.Disk(1024))
	s.target.Add(lab.Target{Name: dataName, LUNs: lab.LUNs{1: s.Disk(1 << 20)}})
	s.server.Dnsmasq()
	s.underLoad(s.boot(d, lab.Machine{}, imageOf(d), "root=LABEL=root"), secondLUN).powerOff()
}

func TestFieldSanbootAndKernelUpgrade(t *testing.T) {
	const words = "console=ttyS0,115200 quiet no_timer_check mitigations=off cryptomgr.notests lsm=yama systemd.show_status=error"
	s := newSite(t)
	d := s.withInitramfsTools(map[string]string{
		"/etc/default/grub": "GRUB_TIMEOUT=0\nGRUB_TERMINAL=console\nGRUB_CMDLINE_LINUX='" + words + "'\n",
		"/early.cfg":        "search --label root --set root\nset prefix=($root)/boot/grub\n",
	})
	d.Must(withoutIscsid + `dpkg --no-triggers -i /iscsiboot.deb; update-initramfs -c -k $KERNEL
		mkdir -p /boot/grub; cp -r /usr/lib/grub/x86_64-efi /boot/grub
		grub-mkimage -O x86_64-efi -p / -c /early.cfg -o /grub.efi part_gpt ext2 search
		printf 'linux /boot/vmlinuz-%s root=LABEL=root ` + words + `\ninitrd /boot/initrd.img-%s\nboot\n' $KERNEL $KERNEL >/boot/grub/grub.cfg`)
	disk := s.at(d, 17, 1042)
	s.server.Must("sh", "-ec", `printf 'label: gpt\n1M,16M,U\n17M,1024M,L\n' | sfdisk -q --wipe-partitions never "$0"
		mformat -i "$0@@1M" -T 32768 ::; mmd -i "$0@@1M" ::EFI ::EFI/BOOT; mcopy -i "$0@@1M" "$1" ::EFI/BOOT/BOOTX64.EFI`, disk, s.File("grub.efi", d.Must("cat /grub.efi")))
	s.serve(disk)
	firstTargetCHAP(s.target, "host", "placeholder12")
	s.server.ServeIPXE(s.server.Must("cat", lab.Source(t)+"/docs/examples/sanboot.ipxe"))

	g := s.OVMFWithIPXE()
	g.WaitConsole(lab.MultiUser)
	contains(t, g.Console(), "from ibft", "authentication: CHAP")
	g.Must("/usr/bin/dpkg --configure --pending && /usr/bin/dpkg -i " + lab.OtherKernel + " && update-grub")
	g.Shutdown()

	h := s.underLoad(s.OVMFWithIPXE(), secondLUN)
	contains(t, h.Must("uname -r"), "cloud")
	h.shutDown()
	expectClean(t, fmt.Sprint(disk, "?offset=", 17<<20))
}

func TestFieldMultipathOnTwoCards(t *testing.T) {
	s := newSite(t)
	d := s.withDracut(map[string]string{})
	d.Add(lab.Contents{Copy: map[string]string{"/etc/multipath.conf": example + "multipath.conf", "/etc/dracut.conf.d/multipath.conf": example + "dracut-multipath.conf"}})
	d.Must(withoutIscsid + "dpkg --no-triggers -i /iscsiboot.deb && dracut -f --no-hostonly /boot/initrd.img-$KERNEL $KERNEL")
	second := s.Segment("198.51.100.0/24")
	far := s.server.Plug(second, "198.51.100.1")
	s.serve(d.Disk(1024))
	far.Cut()

	g := s.boot(d, lab.Machine{NICs: []*lab.Segment{s.Net, second},
		QEMU: []string{"-set", "device.nic0.mac=52:54:00:12:34:01", "-set", "device.nic1.mac=52:54:00:12:34:02"}}, imageOf(d), "root=LABEL=root")

	g.WaitConsole(lab.MultiUser)
	contains(t, g.Must("grep ' / ' /proc/1/mounts"), "/dev/mapper/")
	far.Restore()
	active := func(paths string) { awaitInGuest(g, `[ "$(multipath -ll | grep -c 'active ready')" = `+paths+` ]`) }
	active("4")
	h := debianHost{Guest: g, t: t, target: s.target, root: s.root, load: g.Load("/dev/$(ls /sys/bus/scsi/devices/*:2/block/*/holders | grep ^dm- | head -1)", s.data, 0)}
	for card := range 2 {
		g.SetCarrier(card, false)
		awaitInGuest(g, "grep -qv LOGGED_IN /sys/class/iscsi_session/*/state")
		h.load.Flows()
		g.Must("echo $$ >>/var/log/cables; sync")
		g.SetCarrier(card, true)
		awaitInGuest(g, "! grep -qv LOGGED_IN /sys/class/iscsi_session/*/state")
		active("4")
	}
	h.restartTarget()
	active("4")
	expectAbsent(t, g.Must("iscsiboot status"), "no_path_retry")
	t.Log(h.load.Verify(), "writes")
	g.Must("echo unsynced >/var/log/last")
	g.Shutdown()
	expectClean(t, s.root)
}

func TestFieldLVMOnLUKSWithSwap(t *testing.T) {
	const unlock = `printf placeholder | cryptsetup reencrypt -q --disable-locks --force-offline-reencrypt -d - `
	s := newSite(t)
	d := s.withInitramfsTools(map[string]string{
		"/etc/crypttab": "system UUID=" + rootUUID + " none luks,initramfs\n", "/etc/initramfs-tools/modules": "dm_crypt\nxts\naes_generic\n",
		"/etc/fstab": "/dev/vg/root / ext4 defaults 0 1\n/dev/vg/swap none swap sw 0 0\n"})
	d.Must(withoutIscsid + "dpkg --no-triggers -i /iscsiboot.deb && update-initramfs -c -k $KERNEL")
	disk := s.at(d, 1, 1+1024+128)
	inLVMGuest(s.Lab, disk, "lvm lvcreate -n root -L 1024m -Zn -Wn vg && lvm lvcreate -n swap -l 100%FREE -Zn -Wn vg")
	s.server.Must("sh", "-ec", `mkswap -q "$1"; dd if="$1" of="$0" bs=1M seek=1025 count=1 conv=notrunc; truncate -s +32M "$0"
		`+unlock+`--encrypt --reduce-device-size 32M --pbkdf pbkdf2 --pbkdf-force-iterations 1000 --uuid `+rootUUID+` "$0"`, disk, s.Disk(128<<20))
	s.serve(disk)
	s.server.Dnsmasq()

	g := s.boot(d, lab.Machine{}, imageOf(d), "root=/dev/mapper/vg-root netroot="+rootPath)
	g.WaitPrompt("Please unlock disk system:", 1)
	g.Type("placeholder\n")

	h := s.underLoad(g, secondLUN)
	hog := g.Hog(920)
	awaitInGuest(g, `[ "$(awk 'NR == 2 { print $4 }' /proc/swaps)" -gt 4096 ]`)
	h.restartTarget()
	hog.Wait()
	h.shutDown()
	s.server.Must("sh", "-ec", unlock+`--decrypt --header "$0.header" "$0"`, disk)
	expectClean(t, fmt.Sprint(disk, "?offset=", 1<<20))
}

// migrate boots by open-iscsi, installs the package, boots, removes it, and boots again.
func (s *site) migrate(d *lab.Debian, cmdline, install, remove string) {
	t := s.t
	s.serve(d.Disk(1024))
	firstTargetCHAP(s.target, "node1", "placeholder12")
	s.server.Dnsmasq()
	var before string
	for i, step := range []string{install + "/usr/bin/dpkg -i /iscsiboot.deb", remove + "/usr/bin/dpkg -r iscsiboot", "true"} {
		image := s.File("initrd", "")
		s.server.Must("debugfs", "-R", "dump "+strings.TrimPrefix(imageOf(d), d.Dir)+" "+image, s.root)
		g := s.boot(d, lab.Machine{QEMU: []string{"-set", "device.nic0.mac=52:54:00:12:34:01"}}, image, cmdline)
		g.WaitConsole(lab.MultiUser)
		if ours := strings.Contains(g.Console(), "iscsiboot: login: "); ours != (i == 1) {
			t.Fatalf("boot %d was ours: %v", i+1, ours)
		}
		now := g.Must("cat /sys/class/iscsi_session/*/initiatorname; ip -o -4 address show scope global | awk '{ print $2, $4 }'")
		if i == 0 {
			before = now
			t.Log(now)
		}
		equalText(t, now, before)
		if i == 1 {
			contains(t, g.Must("iscsiboot check"), "root: found: LUN 1")
			contains(t, g.Must("stat -c %a /boot/initrd.img-*"), "600")
			h := s.underLoad(g, secondLUN)
			h.load.Verify()
		}
		g.Must(step + " && echo unsynced >/var/log/last")
		g.Shutdown()
		expectClean(t, s.root)
	}
}

func TestFieldMigrationUnderInitramfsTools(t *testing.T) {
	s := newSite(t)
	d := s.withInitramfsTools(map[string]string{"/etc/iscsi/iscsi.initramfs": "ISCSI_TARGET_IP=192.0.2.1\nISCSI_TARGET_NAME=" + rootName +
		"\nISCSI_USERNAME=node1\nISCSI_PASSWORD=placeholder12\n"})
	d.Must("update-initramfs -c -k $KERNEL")
	s.migrate(d, "root=LABEL=root", "", "")
}

// Only the first image knows the way to the disk, as a host-only one does.
func TestFieldMigrationUnderDracut(t *testing.T) {
	const peer = "/etc/dracut.conf.d/peer.conf"
	s := newSite(t)
	d := s.withDracut(map[string]string{"/etc/dracut.conf.d/lab.conf": "hostonly=yes omit_dracutmodules+=' multipath dm systemd-networkd '\n",
		"/etc/iscsi/iscsid.conf": noPings + "node.session.auth.authmethod = CHAP\nnode.session.auth.username = node1\nnode.session.auth.password = placeholder12\n"})
	d.Must(`systemctl mask multipathd.service multipathd.socket; dracut -f --no-hostonly --add iscsi /boot/initrd.img-$KERNEL $KERNEL \
		--kernel-cmdline 'ifname=san0:52:54:00:12:34:01 ip=192.0.2.20:::24::san0:none rd.neednet=1 ` + asHost + ` netroot=` + rootPath + `'`)
	s.migrate(d, "root=LABEL=root", `echo 'omit_dracutmodules+=" iscsi network network-legacy "' >`+peer+"; ", "rm "+peer+"; ")
}

func TestFieldQuickStart(t *testing.T) {
	t.Parallel()
	l := lab.New(t)
	path := filepath.Dir(lab.Binary(t, "iscsiboot")) + ":" + filepath.Dir(lab.Binary(t, "iscsiboot-mkinitramfs")) + ":" + os.Getenv("PATH")
	lab.Download(t, "env", "PATH="+path, "docs/examples/make-root.sh", l.Dir+"/made")

	qemu, console := followQuickStart(t, l, l.Dir+"/made")

	qemu.WaitLog(console[len(console)-1])
	contains(t, qemu.Log(), console...)
	expectAbsent(t, qemu.Log(), "FAILED")
}
