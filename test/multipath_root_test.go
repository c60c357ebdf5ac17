//go:build trials

package test

import (
	"strings"
	"testing"
	"time"

	"github.com/iscsiboot/iscsiboot/internal/lab"
)

// TestMultipathRoot boots Debian through initramfs-tools and multipath-tools, on
// two paths. multipathd makes no map of a disk that it has not been told of.
func TestMultipathRoot(t *testing.T) {
	const warning = "no_path_retry queue"
	for name, defaults := range map[string]string{"no map": "", "failing map": "find_multipaths no", "queueing map": "find_multipaths no\n" + warning} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			l := lab.New(t)
			d := l.Debian("initramfs-tools", "multipath-tools", "multipath-tools-boot")
			d.Add(lab.Contents{Files: map[string]string{
				"/etc/initramfs-tools/conf.d/lab": "MODULES=list\nCOMPRESS=gzip\nCOMPRESSLEVEL=1\nRESUME=none\nFSTYPE=ext4\nUMASK=0077\n",
				"/etc/initramfs-tools/modules":    "virtio_pci\nvirtio_net\next4\n",
				"/etc/multipath.conf":             "defaults {\n" + defaults + "\n}\n",
			}})
			d.Install(buildDeb(t, "022"))
			d.Must("mkinitramfs -o /initrd $KERNEL")
			server, target := l.Host("server", "192.0.2.1"), lab.Target{Name: rootName, LUNs: lab.LUNs{1: d.Disk(0)}}
			server.Dnsmasq()
			heads := []*lab.Tgt{server.Tgt(target), l.Host("second", "192.0.2.2").Tgt(target)}

			g := imageIn(t, d, "/initrd", asHost).boot(l, "rw root=LABEL=root netroot="+rootPath+" netroot=iscsi:192.0.2.2:::1:"+rootName)

			g.WaitConsole(lab.MultiUser)
			mapped := strings.HasPrefix(g.Must("grep ' / ' /proc/1/mounts"), "/dev/mapper/")
			if mapped != (defaults != "") {
				t.Fatalf("the root is %s", g.Must("grep ' / ' /proc/1/mounts"))
			} else if mapped {
				awaitTimeouts(g, mappedPaths)
			} else {
				awaitTimeouts(g, lonePaths)
			}
			if name == "failing map" {
				contains(t, g.Console(), warning)
				contains(t, g.Must("iscsiboot status"), warning)
				return
			}
			// The map queues once multipathd has taken it over.
			awaitInGuest(g, "! iscsiboot status | grep -q '"+warning+"'")
			expectAbsent(t, g.Must("iscsiboot status"), warning)
			g.Must("echo >/file; sync")
			for _, head := range heads {
				head.Freeze()
			}
			startWrite(g, "/file", "patient", 0)
			time.Sleep(25 * time.Second)
			for _, head := range heads {
				head.Thaw()
			}
			if !written(g) {
				t.Errorf("the write failed:\n%s", g.Must("dmesg | tail -30"))
			}

			// The map's queue must not hold up a power-off either.
			g.Must("echo unsynced >/file")
			for _, head := range heads {
				head.Kill()
			}
			g.PowerOff()
		})
	}
}
