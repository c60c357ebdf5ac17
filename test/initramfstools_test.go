package test

import (
	"testing"

	"github.com/iscsiboot/iscsiboot/internal/lab"
)

func TestInitramfsTools(t *testing.T) {
	t.Parallel()
	d := distribution(lab.New(t))
	d.Add(lab.Contents{Files: map[string]string{
		"/etc/initramfs-tools/conf.d/lab": "MODULES=list\nCOMPRESS=gzip\nCOMPRESSLEVEL=1\nRESUME=none\nFSTYPE=ext4\n",
		"/etc/initramfs-tools/modules":    "virtio_pci\nvirtio_net\nvirtio_blk\next4\n",
		"/etc/iscsi/initiatorname.iscsi":  "InitiatorName=iqn.2026-01.com.example:template\n",
		// This is how one image serves many hosts. Its name sorts after ours.
		"/etc/initramfs-tools/scripts/init-top/name": "#!/bin/sh\n[ \"$1\" = prereqs ] || echo ISCSI_INITIATOR=" + hostName + " >>/etc/iscsi.initramfs\n",
		"/etc/iscsiboot.conf":                        "iscsiboot.alias=from-the-file\n",
	}})
	// The package's trigger rebuilds the image of an installed kernel.
	d.Must("touch /boot/vmlinuz-$KERNEL /boot/initrd.img-$KERNEL")
	d.Install(buildDeb(t, "022"))
	imageIn(t, d, "/boot/initrd.img-$KERNEL", "")
	contains(t, d.Must("umask 077; zcat /boot/initrd.img-$KERNEL >/initrd; cpio -t </initrd"), "sbin/iscsistart", "etc/iscsiboot.conf")
	i := imageIn(t, d, "/initrd", "")

	t.Run("SLP", i.bootsBySLP)
	// open-iscsi's script knows these words too.
	t.Run("LVM", func(t *testing.T) { i.bootsFromLVM(t, "ip=dhcp root="+rootPath) })
	t.Run("local disk", func(t *testing.T) { i.bootsFromLocalDisk(t, "") })
	t.Run("dead target", i.outwaitsADeadTarget)
	t.Run("prompt", i.asksForARootPath)
}

// asksForARootPath gets a root path that is none from DHCP, and then a LUN
// without a file system from the operator.
func (i image) asksForARootPath(t *testing.T) {
	l := lab.New(t)
	server := l.Host("server", "192.0.2.1")
	trappedDHCP(server, "")
	server.Tgt(lab.Target{Name: rootName, LUNs: lab.LUNs{1: smallRoot(l, lab.Root{Marker: "mine"}), 2: l.Disk(1 << 20)}})

	g := i.boot(l, "root=dhcp iscsiboot.onfail=prompt")

	g.WaitPrompt("iscsiboot> ", 1)
	contains(t, g.WaitFailure(), "root path")
	g.Type("iscsi:192.0.2.1:::2:" + rootName + "\n")
	g.WaitPrompt("iscsiboot> ", 2)
	contains(t, g.Console(), "is no file system to mount")
	g.Type(rootPath + "\n")
	contains(t, g.WaitRoot(), "marker=mine pid=1")
	g.Must("[ ! -e /run/trap ]")
}
