// Command demo boots a guest that has no disk and knows only its initiator name.
package main

import (
	"flag"
	"fmt"
	"os"
	"strings"

	"github.com/iscsiboot/iscsiboot/internal/lab"
)

const (
	initiator = "iqn.2026-01.com.example:host"
	target    = "iqn.2026-01.com.example:root"
	marker    = "demo-disk"
)

func main() {
	whole := flag.Bool("rack", false, "boot three guests from one disk")
	flag.Parse()
	show := demo
	if *whole {
		show = rack
	}
	lab.Main(lab.Program("demo", os.Stderr, show))
}

func prepare(t lab.T) lab.Kernel {
	say("Fetching Debian's kernel and building iscsiboot; the first run takes a minute or two")
	kernel := lab.DebianKernel(t)
	for _, name := range []string{"iscsiboot", "iscsiboot-mkinitramfs", "iscsiboot-slpd"} {
		lab.Binary(t, name)
	}
	return kernel
}

func demo(t lab.T) {
	kernel := prepare(t)
	l := lab.New(t)
	server := l.Host("server", "192.0.2.1")
	say("On a private network, 192.0.2.1 runs:")
	server.Dnsmasq()
	say("  dnsmasq         leases addresses, and gives no root path")
	server.SLPD(lab.Registration("192.0.2.1:3260", target, initiator))
	say("  iscsiboot-slpd  has %s on the target's boot list", initiator)
	server.Tgt(lab.Target{Name: target, LUNs: lab.LUNs{1: l.RootDisk(lab.Root{Marker: marker})}})
	say("  tgt             serves %s", target)

	cmdline := "rd.iscsi.initiator=" + initiator
	say("Booting Linux %s with no disk and %s\n", kernel.Version, cmdline)
	guest := l.Boot(lab.Boot{Cmdline: cmdline})
	console := make(chan error, 1)
	go func() { console <- guest.Follow(os.Stdout) }()
	if line := guest.WaitRoot(); !strings.Contains(line, "marker="+marker+" ") {
		t.Fatalf("the guest booted from another disk: %s", line)
	}
	root := guest.Must("grep ' / ' /proc/mounts | cut -d' ' -f1")
	session := guest.Must("cat /sys/class/iscsi_session/*/targetname")
	guest.PowerOff()
	if err := <-console; err != nil {
		t.Fatalf("showing the console: %v", err)
	}
	fmt.Println()
	say("The guest ran from %s, on %s, and has powered off", strings.TrimSpace(root), strings.TrimSpace(session))
}

func say(format string, args ...any) { fmt.Printf("demo: "+format+"\n", args...) }
