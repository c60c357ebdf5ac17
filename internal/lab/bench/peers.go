package main

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"

	"github.com/iscsiboot/iscsiboot/internal/lab"
)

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
		lab.Binary(t, "iscsiboot-loader")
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
