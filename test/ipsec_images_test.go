package test

import (
	"maps"
	"path/filepath"
	"strings"
	"testing"

	"github.com/iscsiboot/iscsiboot/internal/ipsec"
	"github.com/iscsiboot/iscsiboot/internal/lab"
)

// The images are unpacked and not booted.
func TestIPsecInImagesOnlyOnRequest(t *testing.T) {
	t.Parallel()
	for _, c := range []struct{ name, build, request string }{
		{"dracut", `dracut --force --no-compress --nostrip --nohardlink --no-hostonly --no-early-microcode --modules iscsiboot --drivers virtio_net --filesystems ext4 /initrd $KERNEL`,
			`echo iscsiboot_ipsec=yes >/etc/dracut.conf.d/ipsec.conf`},
		{"initramfs-tools", `printf 'MODULES=list\nCOMPRESSLEVEL=1\nRESUME=none\nFSTYPE=ext4\n' >/etc/initramfs-tools/conf.d/lab
			mkinitramfs -c gzip -o /initrd.gz $KERNEL && gunzip -f /initrd.gz`,
			`echo ISCSIBOOT_IPSEC=y >/etc/initramfs-tools/conf.d/ipsec`},
	} {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			d := distribution(lab.New(t))
			d.Install(buildDeb(t, "022"))
			charon := lab.StrongSwan(t, lab.Contents{}).Copy
			maps.DeleteFunc(charon, func(path, _ string) bool { return !strings.HasPrefix(path, "/usr/lib/ipsec/") })
			d.Add(lab.Contents{Copy: charon})

			plain := d.Must(c.build + " && cpio -t </initrd")
			if contains(t, plain, "sbin/iscsiboot"); strings.Contains(plain, "ipsec") || strings.Contains(plain, "esp4") {
				t.Errorf("IPsec is in the ordinary image:\n%s", plain)
			}

			files := d.Must(c.request + " && " + c.build + " && mkdir /unpacked && cd /unpacked && cpio -i </initrd && find . -name '*.ko' | tr - _")
			for _, module := range strings.Fields(ipsec.Modules) {
				if d.Must("find /lib/modules/$KERNEL/ -name '"+strings.ReplaceAll(module, "_", "[-_]")+".ko'") != "" {
					contains(t, files, "/"+module+".ko")
				}
			}
			contains(t, d.Must("touch /unpacked/empty && STRONGSWAN_CONF=/empty chroot /unpacked "+ipsec.Charon+" --version"), "strongSwan")
			// As the agent finds what to copy.
			libraries := d.Must("chroot /unpacked /bin/sh -c 'LD_TRACE_LOADED_OBJECTS=1 LD_PRELOAD=\"" +
				strings.Join(append(ipsec.Plugins(), ipsec.Unwinder), " ") + "\" " + ipsec.Charon + "' 2>&1")
			for line := range strings.Lines(libraries) {
				if !strings.Contains(line, " (0x") {
					t.Errorf("the loader says %q", line)
				}
			}
			contains(t, libraries, filepath.Base(ipsec.Plugins()[0]), "libgmp", ipsec.Unwinder)
		})
	}
}
