package test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/iscsiboot/iscsiboot/internal/lab"
)

// followQuickStart types the page's commands from its third step on. made has what the second leaves in /srv/iscsi.
// It returns QEMU, and the lines that the page promises.
func followQuickStart(t *testing.T, l *lab.Lab, made string) (qemu *lab.Process, console []string) {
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
	if len(blocks) != 8 {
		t.Fatalf("the page has %d blocks, and this test knows eight", len(blocks))
	}
	network, disk, advertise, kernel, boot := blocks[2], blocks[3], blocks[4], blocks[5], blocks[6]
	typed := func(commands string) []string {
		return []string{"env", "PATH=" + filepath.Dir(lab.Binary(t, "iscsiboot-slpd")) + ":" + os.Getenv("PATH"), "sh", "-ec", commands}
	}

	server := l.Host("server")
	// This one is open to all and first by name, so a mistake would boot it.
	server.Tgt(lab.Target{Name: dataName, LUNs: lab.LUNs{1: l.RootDisk(lab.Root{Marker: "open"})}})
	// The page's paths, in the server's own mount namespace, and tgtd's default control port.
	server.Must("sh", "-ec", `mount -t tmpfs srv /srv; mkdir -p /srv/iscsi /etc/tgt/conf.d; mount --bind "$0" /srv/iscsi; ln -s socket.1 /run/tgtd/socket.0`, made)
	server.Must(typed(network + "\n" + disk)...)
	server.Start(typed("exec " + strings.TrimSuffix(advertise, "&"))...).WaitLog("serving")
	server.Start(typed(strings.Replace(kernel, "\ndnsmasq", "\nexec dnsmasq --keep-in-foreground --log-facility=-", 1))...).WaitLog("started, version")
	return server.Start(typed("exec " + boot)...), strings.Split(blocks[7], "\n")
}

// TestFieldQuickStart has the real script and its Debian.
func TestQuickStart(t *testing.T) {
	t.Parallel()
	l := lab.New(t)
	k, made := lab.DebianKernel(t), l.Dir+"/made"
	l.Host("builder").Must("sh", "-ec", `umask 022; mkdir -p "$0/boot"; cp "$1" "$0/root.img"; install -m 644 "$2" "$0/boot/vmlinuz"
		"$3" --root "$4" --agent "$5" --modules virtio_net,ext4 --output "$0/boot/initrd.img"`,
		made, l.RootDisk(lab.Root{Marker: "web1"}), k.Vmlinuz, lab.Binary(t, "iscsiboot-mkinitramfs"), k.Root, lab.Binary(t, "iscsiboot"))

	qemu, console := followQuickStart(t, l, made)

	qemu.WaitLog("pid=1")
	contains(t, qemu.Log(), append(console[:len(console)-1], "marker=web1")...)
}
