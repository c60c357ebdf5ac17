package test

import (
	"testing"

	"github.com/iscsiboot/iscsiboot/internal/lab"
)

// dracutImage has dracut choose its modules, ours among them, less those left
// out. The initiator's name is in /etc/cmdline.d, beside words for others.
func dracutImage(t *testing.T, d *lab.Debian, flags, omit string) image {
	t.Helper()
	d.Install(buildDeb(t, "022"))
	d.Add(lab.Contents{Files: map[string]string{"/etc/iscsiboot.conf": "iscsiboot.alias=from-the-file\n"}})
	d.Must(`dracut --no-compress --nostrip --nohardlink --no-hostonly --no-early-microcode --drivers 'virtio_pci virtio_net virtio_blk' --filesystems ext4 \
		--kernel-cmdline 'rd.luks=0 rd.md=0 ` + asHost + `' ` + flags + ` \
		--omit 'i18n terminfo qemu qemu-net kernel-modules-extra crypt nvdimm lunmask resume virtiofs overlay-root ` + omit + `' /initrd "$KERNEL"`)
	return imageIn(t, d, "/initrd", "")
}

func TestDracutWithoutSystemd(t *testing.T) {
	t.Parallel()
	d := distribution(lab.New(t))
	i := dracutImage(t, d, "", "systemd systemd-initrd dracut-systemd network network-legacy kernel-network-modules ifcfg iscsi")
	d.Must("lsinitrd /initrd >/list; ! grep -E 'bin/iscsid|dhclient|net-lib|systemd/systemd$' /list")

	t.Run("SLP", i.bootsBySLP)
	t.Run("LVM", func(t *testing.T) { i.bootsFromLVM(t, "rd.lvm.lv=vg/root netroot="+rootPath) })
	t.Run("local disk", func(t *testing.T) { i.bootsFromLocalDisk(t, "netroot=dhcp iscsiboot=0") })
	t.Run("bypass", i.bypassesADeadTarget)
}

func TestDracutWithSystemd(t *testing.T) {
	t.Parallel()
	d := distribution(lab.New(t))
	// The competing modules depend on this one, which would add every network driver.
	d.Must("echo 'check() { return 255; }' >/usr/lib/dracut/modules.d/90kernel-network-modules/module-setup.sh")
	i := dracutImage(t, d, "--add 'systemd iscsi network-legacy systemd-networkd'", "lvm dm")
	contains(t, d.Must("lsinitrd /initrd"), "parse-iscsiroot.sh", "dhclient", "systemd-networkd.service")

	t.Run("SLP", i.bootsBySLP)
	t.Run("local disk", func(t *testing.T) { i.bootsFromLocalDisk(t, "") })
	t.Run("Debian", func(t *testing.T) { i.bootsDebian(t, "root="+rootPath+" ip=dhcp rw") })
}

// bootsDebian goes through a whole life of a system that has the package.
func (i image) bootsDebian(t *testing.T, cmdline string) {
	l := lab.New(t)
	d := l.Debian()
	d.Install(buildDeb(t, "022"))
	d.Add(lab.Contents{Files: map[string]string{
		"/etc/default/iscsiboot-slpd": "OPTIONS=\"--scope lab /etc/other.reg\"\n",
		"/etc/other.reg":              lab.Registration("192.0.2.7:3260", dataName, hostName),
	}})
	server := l.Host("server", "192.0.2.1")
	trappedDHCP(server, "")
	target := server.Tgt(lab.Target{Name: rootName, LUNs: lab.LUNs{1: d.Disk(0)}})

	g := i.boot(l, cmdline)

	g.WaitConsole(lab.MultiUser)
	expectSoundBoot(t, l, g, target)
	expect(t, g.Run("iscsiboot hook initramfs-tools"), 2, "use iscsiboot attach")

	expect(t, g.Run("systemctl is-enabled iscsiboot-slpd"), 1, "disabled")
	g.Must("systemctl start iscsiboot-slpd")
	expect(t, agent(t, server, "resolve", "--initiator", hostName, "--root-path", "iscsi:::::", "--cmdline", "iscsiboot.slp.scope=lab"), 0, "192.0.2.7")

	// The last writes come after systemd has killed all that it may.
	g.Must(`printf '#!/bin/sh\necho "last words: $(pidof iscsiboot | wc -w) supervisor" >/dev/console\n' >/lib/systemd/system-shutdown/lab && chmod +x /lib/systemd/system-shutdown/lab`)
	g.Shutdown()
	contains(t, g.Console(), "last words: 1 supervisor")
}
