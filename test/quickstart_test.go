package test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/iscsiboot/iscsiboot/internal/lab"
)

func TestQuickStart(t *testing.T) {
	t.Parallel()
	page, err := os.ReadFile("../docs/quickstart.md")
	if err != nil {
		t.Fatal(err)
	}
	var blocks []string
	for i, part := range strings.Split(string(page), "```") {
		if _, text, _ := strings.Cut(part, "\n"); i%2 == 1 {
			blocks = append(blocks, strings.TrimSpace(text))
		}
	}
	if len(blocks) != 5 {
		t.Fatalf("the page has %d blocks, and this test knows five", len(blocks))
	}
	tgtConf, serve, build, argument, console := blocks[0], blocks[1], blocks[2], blocks[3], blocks[4]
	if strings.ContainsAny(serve, "\n;&|") || len(strings.Fields(argument)) != 1 {
		t.Fatalf("the page promises one command and one argument, not %q and %q", serve, argument)
	}

	l := lab.New(t)
	bin := t.TempDir()
	for _, name := range []string{"iscsiboot", "iscsiboot-slpd", "iscsiboot-mkinitramfs"} {
		if err := os.Symlink(lab.Binary(t, name), filepath.Join(bin, name)); err != nil {
			t.Fatal(err)
		}
	}
	typed := func(command string) []string {
		return []string{"env", "-C", l.Dir, "PATH=" + bin + ":" + os.Getenv("PATH"), "sh", "-c", command}
	}

	l.Host("router", "192.0.2.254").Dnsmasq()
	server := l.Host("server", "192.0.2.1")
	// This one is open to all and first by name, so a mistake would boot it.
	server.Tgt(lab.Target{Name: dataName, LUNs: lab.LUNs{1: l.RootDisk(lab.Root{Marker: "open"})}})
	// The page's paths, in the server's own mount namespace, and tgtd's default control port.
	server.Must("sh", "-ec", `mount -t tmpfs srv /srv; mkdir /srv/iscsi; cp "$0" /srv/iscsi/web1.img; ln -s socket.1 /run/tgtd/socket.0`,
		l.RootDisk(lab.Root{Marker: "web1"}))
	server.WriteFile("/etc/tgt/conf.d/web1.conf", tgtConf+"\n")
	server.Must("tgt-admin", "--execute")
	server.Start(typed(serve)...).WaitLog("serving")

	builder := l.Host("builder")
	builder.Must("sh", "-ec", `mount -t overlay -o "lowerdir=$0/lib:/usr/lib" lib /usr/lib; mount --bind "$0/lib/modules" /usr/lib/modules`, lab.DebianKernel(t).Root)
	builder.Must(typed(build)...)

	g := l.Guest(lab.Machine{}, filepath.Join(l.Dir, "initrd.img"), argument)
	contains(t, g.WaitRoot(), "marker=web1 pid=1")
	contains(t, g.Console(), strings.Split(console, "\n")...)
}
