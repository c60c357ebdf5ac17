package lab_test

import (
	"strings"
	"testing"

	"github.com/iscsiboot/iscsiboot/internal/lab"
)

// login attaches the target with no code of this project.
const login = `udhcpc -q && iscsistart -i iqn.2026-01.com.example:host -t ` + target + ` -g 1 -a 192.0.2.1 &&
	until [ -e /dev/sda2 ]; do usleep 10000; done`

// failure returns what the lab says as it fails f.
func failure(t *testing.T, f func(lab.T)) string {
	t.Helper()
	var log strings.Builder
	if code := lab.Program(t.Name(), &log, f).Run(); code != 1 {
		t.Errorf("exit code %d, want 1", code)
	}
	return log.String()
}

func TestNeedNamesThePackage(t *testing.T) {
	contains(t, failure(t, func(t lab.T) { lab.Need(t, "no-such-tool", "its-package") }), "install the Debian package its-package")
}

func TestShellGuest(t *testing.T) {
	t.Parallel()
	l := lab.New(t)
	server := l.Host("server", "192.0.2.1")
	server.Dnsmasq()
	server.Tgt(lab.Target{Name: target, LUNs: lab.LUNs{
		1: l.RootDisk(lab.Root{Marker: "one", Label: "first", Table: "dos", Before: []string{"swap"}}),
	}})
	g := l.Shell(lab.Shell{NoAgent: true, Spare: []string{"ext4"}, Contents: lab.OpenISCSI()})

	want := lab.Result{Stdout: "a\\n\n\x00\xff", Stderr: "err\n", Code: 3}
	if got := g.Run("printf '%s\n\\0\\377' 'a\\n'\necho err >&2; exit 3"); got != want {
		t.Errorf("got %#v, want %#v", got, want)
	}
	g.Must(login)
	contains(t, g.Must("modprobe ext4 && mount -r $(findfs LABEL=first) /mnt && cat /mnt/marker"), "one")
	if bad := l.Net.Packets("tcp.checksum.status == 0 || udp.checksum.status == 0"); bad != nil {
		t.Errorf("bad checksums: %q", bad)
	}

	g.Must("{ read -r line; echo typed: $line; } <>/dev/console >&0 &")
	g.Type("hello\n")
	g.WaitConsole("typed: hello")
	g.SetCarrier(0, false)
	g.Must("until grep -q 0 /sys/class/net/eth0/carrier; do usleep 10000; done")

	contains(t, failure(t, func(t lab.T) { g.With(t).Run("echo c >/proc/sysrq-trigger") }), "the kernel panicked")
	contains(t, failure(t, func(t lab.T) { g.With(t).WaitConsole("never") }), "the kernel panicked")
}

func TestRootAnswersWhileItsDiskHangs(t *testing.T) {
	t.Parallel()
	l := lab.New(t)
	server := l.Host("server", "192.0.2.1")
	server.Dnsmasq()
	tgt := server.Tgt(lab.Target{Name: target, LUNs: lab.LUNs{
		1: l.RootDisk(lab.Root{Marker: "two", Table: "gpt", PartLabel: "my root", Before: []string{"uefi"}}),
	}})
	contents := lab.OpenISCSI()
	contents.Files = map[string]string{"/etc/lab/serve.sh": "export PATH=/usr/bin\n" + login + `
		mount -r /dev/sda2 /mnt; exec switch_root /mnt /sbin/init single`}
	g := l.Shell(lab.Shell{NoAgent: true, Modules: []string{"ext4"}, Contents: contents})

	contains(t, g.WaitRoot(), "marker=two pid=1 init=/sbin/init args=[single] device=/dev/sda2 options=ro,")
	contains(t, g.Must("cat /sys/class/block/sda2/uevent"), "PARTNAME=my root")
	tgt.Kill()
	g.Must("dd if=/dev/sda of=/dev/null bs=4096 count=1 iflag=direct & echo $! >/tmp/reader")
	g.Must("until grep -q 'State:.D' /proc/$(cat /tmp/reader)/status; do usleep 10000; done")
	contains(t, g.Must("echo 1 >/proc/sys/vm/drop_caches; uname | tr L l"), "linux")
	g.Kill()
	contains(t, failure(t, func(t lab.T) { g.With(t).Run("true") }), "the process ended")
}
