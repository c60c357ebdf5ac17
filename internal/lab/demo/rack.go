package main

import (
	"strings"

	"github.com/iscsiboot/iscsiboot/internal/lab"
)

// rack boots three guests that have no settings of their own from one disk.
func rack(t lab.T) {
	const word = "iscsiboot.overlay=tmpfs"
	prepare(t)
	l := lab.New(t)
	server, disk := l.Host("server", "192.0.2.1"), l.RootDisk(lab.Root{Marker: marker})
	server.Dnsmasq()
	server.SLPD(lab.Registration("192.0.2.1:3260", target, "any"))
	tgt := server.Tgt(lab.Target{Name: target, LUNs: lab.LUNs{1: disk}})
	hash := func() string { return strings.Fields(server.Must("sha256sum", disk))[0] }
	before := hash()
	say("On a private network, 192.0.2.1 offers %s to any host; its SHA-256 is %.16s", target, before)

	say("Booting three guests with no disk and %s", word)
	var guests []*lab.Guest
	for range 3 {
		guests = append(guests, l.Boot(lab.Boot{Cmdline: word, Modules: []string{"virtio_pci", "virtio_net", "virtio_rng", "ext4", "overlay"}}))
	}
	for _, g := range guests {
		g.WaitRoot()
		_, line, _ := strings.Cut(g.WaitConsole("root: mounted"), "iscsiboot: ")
		say("  %s: %s", strings.TrimSpace(g.Must(`echo "written by $(hostname)" >/marker; sync; hostname`)), line)
	}

	say("Restarting the target")
	tgt.Restart()
	for _, g := range guests {
		say("  the disk answers, and /marker was %s", strings.TrimSpace(g.Must("dd if=/dev/sda of=/dev/null bs=4k count=1 iflag=direct && cat /marker")))
		g.PowerOff()
	}
	if after := hash(); after != before {
		t.Fatalf("the disk's SHA-256 has become %s", after)
	}
	say("The guests have powered off, and the disk's SHA-256 is still %.16s", before)
}
