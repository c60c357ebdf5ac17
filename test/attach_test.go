package test

import (
	"crypto/md5"
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/iscsiboot/iscsiboot/internal/lab"
)

// markedDisk makes a disk whose first bytes are mark.
func markedDisk(t *testing.T, l *lab.Lab, mark string) string {
	t.Helper()
	path := l.File("disk", mark+"\n")
	if err := os.Truncate(path, 8<<20); err != nil {
		t.Fatal(err)
	}
	return path
}

func attach(path string) string {
	return "iscsiboot attach --initiator " + hostName + " --root-path " + path
}

// noSession checks that the kernel holds nothing of iSCSI.
func noSession(t *testing.T, g *lab.Guest) {
	t.Helper()
	if left := g.Must("find /sys/class/iscsi_session/ /sys/class/iscsi_connection/ /sys/class/iscsi_host/ -mindepth 1"); left != "" {
		t.Errorf("left in the kernel:\n%s", left)
	}
}

// writeAndCompare writes random data through device and compares the target's file.
func writeAndCompare(t *testing.T, g *lab.Guest, device, backing string, mebibytes int) {
	t.Helper()
	// A block of odd length, repeated, makes every sector differ at little cost.
	sum := strings.Fields(g.Must(fmt.Sprintf(`head -c 1048573 /dev/urandom >/tmp/block
		for i in $(seq 0 %d); do cat /tmp/block; done | head -c %d >/tmp/data
		dd if=/tmp/data of=%s bs=1M conv=fsync 2>/dev/null && md5sum /tmp/data`, mebibytes, mebibytes<<20, device)))[0]
	stored, err := os.ReadFile(backing)
	if err != nil {
		t.Fatal(err)
	}
	if got := fmt.Sprintf("%x", md5.Sum(stored[:mebibytes<<20])); got != sum {
		t.Errorf("the target stored %s, and the guest wrote %s", got, sum)
	}
	back := g.Must(fmt.Sprintf("dd if=%s bs=1M count=%d iflag=direct 2>/dev/null | md5sum; rm /tmp/data", device, mebibytes))
	contains(t, back, sum)
}

func TestAttach(t *testing.T) {
	t.Parallel()
	l := lab.New(t)
	server := l.Host("server", "192.0.2.1")
	big := l.Disk(64 << 20)
	target := server.Tgt(
		lab.Target{Name: rootName, LUNs: lab.LUNs{
			1: markedDisk(t, l, "one"), 10: markedDisk(t, l, "ten"), 16: markedDisk(t, l, "sixteen"), 256: markedDisk(t, l, "flat")}},
		lab.Target{Name: dataName, LUNs: lab.LUNs{1: big}},
		lab.Target{Name: "parts", LUNs: lab.LUNs{1: l.RootDisk(lab.Root{Table: "gpt", Before: []string{"swap"}})}})
	guest := l.Shell(lab.Shell{NoISCSI: true, Modules: []string{"ext4"}, Contents: lab.OpenISCSI()})
	run := func(name string, f func(*testing.T, *lab.Guest)) {
		t.Run(name, func(t *testing.T) {
			g := guest.With(t)
			f(t, g)
			g.Must("iscsiboot detach")
			noSession(t, g)
		})
	}

	run("no DHCP server", func(t *testing.T, g *lab.Guest) {
		expect(t, g.Run("iscsiboot attach --timeout 8"), 3, "iscsiboot: network: eth0: no answer to", "DHCP server")
	})
	dhcp := server.Dnsmasq()
	run("no SLP answer", func(t *testing.T, g *lab.Guest) {
		expect(t, g.Run("iscsiboot attach --timeout 12 --initiator "+hostName), 4, "discovery:", "boot-list="+hostName, "iscsiboot-slpd")
	})
	for _, c := range []struct {
		name, path string
		code       int
		message    string
	}{
		{"refused connection", "iscsi:192.0.2.1::3261::" + rootName + " --timeout 10", 5, "3260, in place of 3261; connection refused at 192.0.2.1:3261"},
		{"unknown target", "iscsi:192.0.2.1::::iqn.2026-01.com.example:none", 5, "the server does not show"},
		{"absent LUN", "iscsi:192.0.2.1:::2:" + rootName, 7, "there is no LUN 2; change the root path's LUN field; the disks are LUN 1, a (decimal 10), 10 (decimal 16)"},
		{"decimal LUN", "iscsi:192.0.2.1:::16:" + rootName, 7, "for LUN 16 write 10"},
		{"blank LUN among several", "iscsi:192.0.2.1::::" + rootName, 7, "no LUN is named"},
	} {
		run(c.name, func(t *testing.T, g *lab.Guest) {
			expect(t, g.Run(attach(c.path)), c.code, c.message)
			noSession(t, g)
			if open := target.Admin("--mode", "target", "--op", "show"); strings.Contains(open, "I_T nexus:") {
				t.Errorf("left on the target:\n%s", open)
			}
		})
	}

	run("the LUN field is hexadecimal", func(t *testing.T, g *lab.Guest) {
		for field, mark := range map[string]string{"1": "one", "a": "ten", "10": "sixteen", "100": "flat"} {
			if got := g.Must("head -n1 $(" + attach("iscsi:192.0.2.1:::"+field+":"+rootName) + ")"); got != mark+"\n" {
				t.Errorf("LUN field %s gives the disk marked %q, want %q", field, got, mark)
			}
		}
	})
	run("64 MiB arrive intact", func(t *testing.T, g *lab.Guest) {
		out := decode(t, g.Run(attach("iscsi:192.0.2.1::::"+dataName)+" --json"), 0)
		if s := out.Sessions; len(s) != 1 || s[0].State != "LOGGED_IN" || s[0].LUNs[1].Bytes != 64<<20 || len(out.Timings) < 4 {
			t.Errorf("attach printed %+v", out)
		}
		writeAndCompare(t, g, out.Device, big, 64)
	})
	run("partitions are there, and in use they stay", func(t *testing.T, g *lab.Guest) {
		g.Must("mkdir -p /mnt; d=$(" + attach("iscsi:192.0.2.1::::parts") + ") && mount ${d}2 /mnt")
		expect(t, g.Run("iscsiboot detach"), 7, "2 is mounted on /mnt")
		expect(t, g.Run("umount /mnt; sh -c 'iscsiboot detach' </dev/sda"), 7, "/dev/sda is open in process")
		expect(t, g.Run("iscsiboot status"), 0, "to parts at 192.0.2.1:3260: LOGGED_IN", "/dev/sda")
	})
	run("a dead portal does not hold up a live one", func(t *testing.T, g *lab.Guest) {
		out := decode(t, g.Run(attach("iscsi:192.0.2.99::::"+dataName)+" --root-path iscsi:192.0.2.1::::"+dataName+" --json"), 0)
		if len(out.Sessions) != 1 || out.Sessions[0].Host != "192.0.2.1" {
			t.Errorf("attach printed %+v", out)
		}
	})
	run("a second call needs no server but the target", func(t *testing.T, g *lab.Guest) {
		agent := server.With(t).SLPD(lab.Registration("192.0.2.1:3260", dataName, hostName))
		first := g.Must("iscsiboot attach --initiator " + hostName)
		agent.Stop()
		dhcp.Stop()
		if second := g.Must("iscsiboot attach --initiator " + hostName); second != first || !strings.HasPrefix(first, "/dev/sd") {
			t.Errorf("first %q, then %q", first, second)
		}
		if s := decode(t, g.Run("iscsiboot status --json"), 0).Sessions; len(s) != 1 || !s[0].Ours {
			t.Errorf("sessions: %+v", s)
		}
	})
	run("iscsid adopts the session", func(t *testing.T, g *lab.Guest) {
		device := strings.TrimSpace(g.Must(attach("iscsi:192.0.2.1::::" + dataName)))
		g.Must("mkdir -p /etc/iscsi /run/lock; echo InitiatorName=iqn.2026-01.com.example:unused >/etc/iscsi/initiatorname.iscsi; iscsid -f 2>/tmp/iscsid.log & echo $! >/tmp/iscsid.pid")
		g.Must("for i in $(seq 300); do grep -q 'operational after recovery' /tmp/iscsid.log && exit; sleep 0.2; done; cat /tmp/iscsid.log; exit 1")
		writeAndCompare(t, g, device, big, 1)
		// A second ISID would show as a second nexus, or as a second value.
		isids := l.Net.Packets("iscsi.opcode == 0x03", "iscsi.isid")
		if n := len(isids); isids[n-1] != isids[n-2] {
			t.Errorf("we logged in with ISID %s, and iscsid with %s", isids[n-2], isids[n-1])
		}
		g.Must("kill -9 $(cat /tmp/iscsid.pid)")
	})
	run("detach tells the target, and copes without one", func(t *testing.T, g *lab.Guest) {
		logouts := len(l.Net.Packets("iscsi.opcode == 0x26"))
		r := g.Run("iscsiboot detach $(" + attach("iscsi:192.0.2.1::::"+dataName) + ")")
		if expect(t, r, 0, "ended session"); len(l.Net.Packets("iscsi.opcode == 0x26")) != logouts+1 || strings.Contains(r.Stderr, "warning") {
			t.Errorf("no Logout Response: %v", r)
		}
		g.Must(attach("iscsi:192.0.2.1::::" + dataName))
		target.Kill()
		expect(t, g.Run("iscsiboot detach"), 0, "the target did not confirm the logout")
	})
}
