package test

import (
	"strings"
	"testing"

	"github.com/iscsiboot/iscsiboot/internal/lab"
)

// typist returns a function that waits for the next prompt and answers it.
func typist(g *lab.Guest) func(line string) {
	prompts := 0
	return func(line string) {
		prompts++
		g.WaitPrompt("iscsiboot> ", prompts)
		g.Type(line + "\r")
	}
}

func TestPromptMendsABoot(t *testing.T) {
	t.Parallel()
	l := lab.New(t)
	server := l.Host("server", "192.0.2.1")
	server.Dnsmasq()
	firstTargetCHAP(server.Tgt(lab.Target{Name: rootName, LUNs: lab.LUNs{1: l.RootDisk(lab.Root{Marker: "typed"})}}), "node1", "placeholder 12")
	g := l.Boot(lab.Boot{Cmdline: "iscsiboot.onfail=prompt netroot=iscsi:192.0.2.1:" + rootName})
	answer := typist(g)

	answer("")
	answer("iscsi:192.0.2.1:::1;x:" + rootName)
	answer("iscsiboot.timout=5")
	answer("iscsi:192.0.2.1:::1:" + rootName)
	answer("rw rd.iscsi.username=node1 rd.iscsi.password")
	g.WaitPrompt("rd.iscsi.password (not shown): ", 1)
	g.Type("placeholder 12\r")

	contains(t, g.WaitRoot(), "marker=typed", "options=rw")
	console := g.Console()
	contains(t, console, `LUN field "1;x"`, "did you mean iscsiboot.timeout?", "boot failed: login: ")
	if n := strings.Count(console, "boot failed: settings: root path"); n != 2 {
		t.Errorf("an empty line must try again, and a slip must not; %d tries in:\n%s", n, console)
	}
	seen := g.Must(`{ dmesg; cat /proc/[0-9]*/cmdline /proc/[0-9]*/environ; } 2>/dev/null | grep -c 'place[h]older'; true`)
	if seen != "0\n" || strings.Contains(console, "placeholder") {
		t.Errorf("the secret shows on %s lines in the guest, or in:\n%s", seen, console)
	}
}

// One image serves hosts with and without iSCSI; this one lacks its init too.
func TestPromptPowersOffAHostWithoutIBFT(t *testing.T) {
	t.Parallel()
	l := lab.New(t)
	g := l.Boot(lab.Boot{
		// With Reboot set, only a power-off ends QEMU.
		Machine: lab.Machine{Reboot: true, QEMU: []string{"-drive", "if=virtio,format=raw,file=" + l.RootDisk(lab.Root{Label: "local"})}},
		Modules: []string{"virtio_net", "virtio_blk", "ext4"},
		Cmdline: "iscsi_auto root=LABEL=local init=/absent iscsiboot.onfail=prompt",
	})

	typist(g)("poweroff")

	g.WaitExit()
	contains(t, g.Console(), "looking on the local disks", "/dev/vda", "cannot run init=/absent", "reboot: Power down")
	if sent := l.Net.Packets("eth.src == " + g.NIC(0).MAC.String()); len(sent) > 0 {
		t.Errorf("the network was touched: %v", sent)
	}
}
