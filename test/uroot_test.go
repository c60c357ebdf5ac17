package test

import (
	"testing"

	"github.com/iscsiboot/iscsiboot/internal/lab"
)

const urootInit = "github.com/u-root/u-root/cmds/core/init"

// readsAfterRestart checks that a booted guest gets its root back.
func readsAfterRestart(t *testing.T, g *lab.Guest, target *lab.Tgt) {
	t.Helper()
	g.Must("echo 3 >/proc/sys/vm/drop_caches")
	target.Restart()
	contains(t, g.Must("cat /marker"), "mine")
	g.WaitConsole("is up at")
}

func TestURootUinit(t *testing.T) {
	lab.NeedsGuest(t)
	t.Parallel()
	for _, c := range []struct {
		name, rootPath, found string
		args                  []string
	}{
		{"busybox", "iscsi:::::" + rootName, "SLP answer", []string{"-uinitcmd=iscsiboot", urootInit, "./cmd/iscsiboot"}},
		{"binary", "iscsi:san.example.com:::1:" + rootName, "san.example.com",
			[]string{"-files", lab.Binary(t, "iscsiboot") + ":bin/iscsiboot", "-uinitcmd=/bin/iscsiboot", urootInit}},
	} {
		t.Run(c.name, func(t *testing.T) {
			l := lab.New(t)
			server := l.Host("server", "192.0.2.1")
			server.Dnsmasq("dhcp-option=17,"+c.rootPath, "host-record=san.example.com,192.0.2.1")
			server.SLPD(lab.Registration("192.0.2.1:3260", rootName))
			target := server.Tgt(lab.Target{Name: rootName, LUNs: lab.LUNs{1: l.RootDisk(lab.Root{Marker: "mine"})}})

			// u-root would otherwise name a public DNS server.
			image := l.URoot(append([]string{"-defaultsh=", "-files", l.File("resolv.conf", "") + ":etc/resolv.conf"}, c.args...)...)
			modules := l.File("modules.img", "")
			server.Must(lab.Binary(t, "iscsiboot-mkinitramfs"), "--root", lab.DebianKernel(t).Root, "--agent", "none",
				"--modules", "virtio_net,ext4", "--output", modules)
			server.Must("sh", "-c", `cat "$0" >>"$1"`, modules, image)
			g := l.Guest(lab.Machine{}, image, asHost+" COLOUR=green single")

			contains(t, g.WaitRoot(), "marker=mine pid=1 ", "args=[single]")
			contains(t, g.Console(), "Welcome to u-root", c.found)
			readsAfterRestart(t, g, target)

			// Nothing of u-root's init is passed on.
			contains(t, g.Must("echo $COLOUR [$GOROOT]; ulimit -n; grep SigBlk /proc/self/status"), "green []\n1024\nSigBlk:\t0000000000000000")
			expect(t, g.Run("grep cgroup /proc/mounts"), 1)
			contains(t, g.Must("cd "+supervisorDir+"; cat oom_score_adj cmdline; test ! -e root/bbin/bb"), "-1000\n@")
			awaitStandby(g)
			t.Log(g.Must("grep VmRSS " + supervisorDir + "/status; grep RssAnon $(dirname $(grep -lx iscsi-standby /proc/[0-9]*/comm))/status"))

			crashSupervisor(g, "KILL")
			readsAfterRestart(t, g, target)
		})
	}
}
