package lab_test

import (
	"net"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/iscsiboot/iscsiboot/internal/lab"
)

const target = "iqn.2026-01.com.example:root"

func TestMain(m *testing.M) { lab.Main(m) }

func contains(t *testing.T, got, want string) {
	t.Helper()
	if !strings.Contains(got, want) {
		t.Errorf("want %q in:\n%s", want, got)
	}
}

func dial(h *lab.Host, address string) (err error) {
	h.Do(func() {
		var conn net.Conn
		if conn, err = net.DialTimeout("tcp", address, time.Minute); err == nil {
			conn.Close()
		}
	})
	return err
}

func TestHostsHaveTheirOwnFiles(t *testing.T) {
	t.Parallel()
	l := lab.New(t)
	a, b := l.Host("a", "", "192.0.2.2"), l.Host("b")
	a.Must("sh", "-c", "echo one >/etc/iscsiboot.conf; echo two >/run/note")
	if got := a.Must("cat", "/etc/iscsiboot.conf") + a.ReadFile("/run/note"); got != "one\ntwo\n" {
		t.Errorf("a later command read %q", got)
	}
	for _, path := range []string{"/etc/iscsiboot.conf", "/run/note"} {
		for _, elsewhere := range []string{path, b.Path(path)} {
			if _, err := os.Stat(elsewhere); !os.IsNotExist(err) {
				t.Errorf("%s: %v, want it absent", elsewhere, err)
			}
		}
	}
	contains(t, a.ReadFile("/sys/class/net/eth1/address"), a.NIC(1).MAC.String())
	want := lab.Result{Stdout: "out\n", Stderr: "err\n", Code: 3}
	if got := b.Run("sh", "-c", "echo out; echo err >&2; exit 3"); got != want {
		t.Errorf("got %v", got)
	}
}

func TestLeaseHasValidChecksums(t *testing.T) {
	t.Parallel()
	lab.Need(t, "busybox", "busybox-static")
	l := lab.New(t)
	l.Host("server", "192.0.2.1").Dnsmasq("dhcp-option=17,iscsi:::::" + target)
	client := l.Host("client", "")
	client.Must("ip", "link", "set", "eth0", "up")
	contains(t, client.Run("busybox", "udhcpc", "-fq", "-T1", "-O17", "-s/bin/true").Stderr, "lease of 192.0.2.1")
	acks := l.Net.Packets("dhcp.option.dhcp == 5 && udp.checksum.status == 1", "dhcp.option.root_path")
	contains(t, strings.Join(acks, "\n"), target)
}

func TestCarrier(t *testing.T) {
	t.Parallel()
	h := lab.New(t).Host("h")
	nic := h.AddNIC("192.0.2.2")
	nic.Cut()
	contains(t, h.ReadFile("/sys/class/net/eth0/carrier"), "0")
	nic.Restore()
	contains(t, h.ReadFile("/sys/class/net/eth0/carrier"), "1")
}

func TestTgtBehindRouter(t *testing.T) {
	t.Parallel()
	l := lab.New(t)
	l.Segment("198.51.100.0/24")
	l.Router("192.0.2.254", "198.51.100.254")
	client, server := l.Host("client", "192.0.2.2"), l.Host("server", "198.51.100.1")
	client.Gateway("192.0.2.254")
	server.Gateway("198.51.100.254")
	tgt := server.NewTgt(lab.Target{Name: target, LUNs: lab.LUNs{16: l.Disk(1 << 20)}})
	for range 2 {
		if dial(client, "198.51.100.1:3260") == nil {
			t.Fatal("connected while tgtd is not running")
		}
		tgt.Start()
		if err := dial(client, "198.51.100.1:3260"); err != nil {
			t.Fatal(err)
		}
		contains(t, tgt.Admin("--mode", "target", "--op", "show"), "LUN: 16")
		tgt.Kill()
	}
}

func TestLocal(t *testing.T) {
	for _, address := range []string{"192.0.2.1:3260", "[2001:db8::1]:3260"} {
		t.Run(address, func(t *testing.T) {
			t.Parallel()
			l := lab.New(t)
			l.Host("server", "192.0.2.1 2001:db8::1").Tgt()
			l.Local("192.0.2.2 2001:db8::2")
			conn, err := net.DialTimeout("tcp", address, time.Minute)
			if err != nil {
				t.Fatal(err)
			}
			conn.Close()
		})
	}
}

func TestFailureKeepsTheEvidence(t *testing.T) {
	t.Parallel()
	var dir string
	log := failure(t, func(t lab.T) {
		l := lab.New(t)
		dir = l.Dir
		l.Host("h").Start("echo", "last words").WaitLog("never")
	})
	defer os.RemoveAll(dir)
	contains(t, log, "last words")
	contains(t, log, "kept in "+dir)
	for _, name := range []string{"h-echo.log", "net0.pcap"} {
		if _, err := os.Stat(dir + "/" + name); err != nil {
			t.Error(err)
		}
	}
}

func TestDaemonsEndWithTheLab(t *testing.T) {
	t.Parallel()
	var pid string
	t.Run("lab", func(t *testing.T) {
		pid = lab.New(t).Host("h").Must("sh", "-c", "setsid sleep 600 >/dev/null 2>&1 & printf %s $!")
	})
	for start := time.Now(); ; time.Sleep(10 * time.Millisecond) {
		if _, err := os.Stat("/proc/" + pid); os.IsNotExist(err) {
			return
		} else if time.Since(start) > time.Minute {
			t.Fatalf("process %s outlived its lab", pid)
		}
	}
}

func TestSLPDIsReadyWhenItReturns(t *testing.T) {
	t.Parallel()
	l := lab.New(t)
	client := l.Host("client", "192.0.2.2")
	slpd := l.Host("server", "192.0.2.1").SLPD(lab.Registration("192.0.2.1:3260", target, "iqn.2026-01.com.example:host"))
	if err := dial(client, "192.0.2.1:427"); err != nil {
		t.Error(err)
	}
	if r := slpd.Stop(); r.Code != 0 || strings.Contains(r.Stderr, "warning") {
		t.Error(r)
	}
}
