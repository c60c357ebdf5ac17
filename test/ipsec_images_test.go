package test

import (
	"maps"
	"strings"
	"testing"

	"github.com/iscsiboot/iscsiboot/internal/lab"
)

func TestIPsecInImagesOnlyOnRequest(t *testing.T) {
	t.Parallel()
	for _, c := range []struct{ name, build, request string }{
		{"dracut", `dracut --force --no-compress --nostrip --nohardlink --no-hostonly --no-early-microcode --omit 'systemd systemd-initrd dracut-systemd ifcfg' --modules 'base kernel-modules iscsiboot' --drivers 'virtio_pci virtio_net virtio_rng' --filesystems ext4 /initrd $KERNEL`,
			`echo iscsiboot_ipsec=yes >/etc/dracut.conf.d/ipsec.conf`},
		{"initramfs-tools", `printf 'MODULES=list\nCOMPRESSLEVEL=1\nRESUME=none\nFSTYPE=ext4\n' >/etc/initramfs-tools/conf.d/lab
			printf 'virtio_pci\nvirtio_net\nvirtio_rng\next4\n' >/etc/initramfs-tools/modules
			mkinitramfs -c gzip -o /initrd.gz $KERNEL && gunzip -f /initrd.gz`,
			`echo ISCSIBOOT_IPSEC=y >/etc/initramfs-tools/conf.d/ipsec`},
	} {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			l := lab.New(t)
			d := distribution(l)
			d.Install(buildDeb(t, "022"))
			charon := lab.StrongSwan(t, lab.Contents{}).Copy
			maps.DeleteFunc(charon, func(path, _ string) bool { return !strings.HasPrefix(path, "/usr/lib/ipsec/") })
			d.Add(lab.Contents{Copy: charon})

			plain := d.Must(c.build + " && cpio -t </initrd")
			if contains(t, plain, "sbin/iscsiboot"); strings.Contains(plain, "ipsec") || strings.Contains(plain, "esp4") {
				t.Errorf("IPsec is in the ordinary image:\n%s", plain)
			}

			d.Add(lab.Contents{Files: map[string]string{"/etc/iscsiboot.conf": withPSK + "\n"}})
			d.Must("umask 077; " + c.request + " && " + c.build)
			server := l.IPsecServer(rootName, smallRoot(l, lab.Root{Marker: "protected"}),
				lab.Contents{Copy: map[string]string{"/etc/swanctl/swanctl.conf": "../docs/examples/swanctl.conf"}})
			server.Must(startCharon)

			g := imageIn(t, d, "/initrd", asHost).boot(l, "ip=192.0.2.50:::24:::none iscsiboot.ipsec.rekey=5 root=iscsi:192.0.2.2::::"+rootName)

			contains(t, g.WaitRoot(), "marker=protected pid=1")
			// Its charon dies with it, and the next one's files are no longer in the initramfs.
			crashSupervisor(g, "KILL")
			awaitLog(g, "ESP with 192.0.2.2:3260", 2)
			const rekeys = "$(grep -c 'received DELETE for ESP CHILD_SA' /tmp/charon.log)"
			awaitInGuest(server, "[ "+rekeys+" -gt "+strings.TrimSpace(server.Must("echo "+rekeys))+" ]")
			g.Must("dd if=/dev/sda of=/dev/null bs=4k count=1 iflag=direct")
			if exposed := l.Net.Packets("tcp"); len(exposed) > 0 {
				t.Errorf("in clear:\n%s", strings.Join(exposed, "\n"))
			}
		})
	}
}
