package test

import (
	"os"
	"strings"
	"testing"
	"time"

	"github.com/iscsiboot/iscsiboot/internal/lab"
)

const (
	pid1Target = "iqn.2026-01.com.example:pid1"
	pid1Path   = "iscsi:192.0.2.1:::1:" + pid1Target
)

// pid1Server serves luns, and pid1Path by DHCP.
func pid1Server(l *lab.Lab, luns lab.LUNs) (*lab.Host, *lab.Tgt) {
	server := l.Host("server", "192.0.2.1")
	server.Dnsmasq("dhcp-option=17," + pid1Path)
	return server, server.Tgt(lab.Target{Name: pid1Target, LUNs: luns})
}

func TestPID1HandsOverToInit(t *testing.T) {
	t.Parallel()
	l := lab.New(t)
	pid1Server(l, lab.LUNs{
		1: l.RootDisk(lab.Root{Marker: "decoy"}),
		2: l.RootDisk(lab.Root{Marker: "named", Table: "gpt", PartLabel: "my root", Before: []string{"uefi"}, Init: "/opt/start"}),
	})
	// The kernel runs modprobe when Go tries the IPv6 that is turned off.
	const signalInit = "#!/busybox sh\nfor s in HUP INT QUIT ABRT TERM USR1 PIPE; do kill -$s 1 || exit; done; echo 'signalled PID 1' >/dev/kmsg\n"
	g := l.Boot(lab.Boot{Files: map[string]string{"/sbin/modprobe": signalInit}, Copy: map[string]string{"/busybox": lab.Package(t, "busybox-static") + "/bin/busybox"},
		Cmdline: `quiet ipv6.disable=1 root="PARTLABEL=my root" rw rootflags=noatime,commit=7 rootfstype=xfs,ext4 init=/opt/start ` +
			`iscsi_username=user iscsi_password=placeholder12 COLOUR=green single -- extra`})

	containsOnce(t, g.WaitRoot(), "marker=named pid=1 init=/opt/start args=[single extra]", "options=rw,noatime,commit=7", "mounts=/proc,/sys,/dev,/run ")
	if env := g.Must("cat /proc/1/environ"); !strings.Contains(env, "COLOUR=green") || strings.Contains(env, "placeholder12") {
		t.Errorf("init's environment is %q", env)
	}
	containsOnce(t, g.Console(), "iscsiboot: root: mounted /dev/sd", "iscsiboot: root: starting /opt/start")
	containsOnce(t, g.Must("dmesg | grep iscsiboot:"), "root: mounted /dev/sd", "root: starting /opt/start")
	// The supervisor still has the initramfs as its root, and has emptied it.
	g.Must(`for i in $(seq 600); do r=` + supervisorDir + `/root; [ -e $r/etc -a ! -e $r/init -a ! -e $r/lib/iscsiboot/modules/index ] && exec test -e /marker; usleep 100000; done; ls ` + supervisorDir + `/root; exit 1`)
	// Go raises its own limit on open files, and handles most signals.
	containsOnce(t, g.Must("ulimit -n; grep SigBlk /proc/self/status"), "1024\n", "SigBlk:\t0000000000000000")
	containsOnce(t, g.Must("cat /proc/1/timerslack_ns"), "50000\n")
	contains(t, g.Must("dmesg | sed '/root: starting/q'"), "signalled PID 1")
	// The supervisor gives way to init only until it has tidied up.
	awaitInGuest(g, `[ "$(cut -d' ' -f19 `+supervisorDir+`/task/*/stat | sort -u)" = 0 ]`)
}

func TestPID1FindsTheRootAmongPartitions(t *testing.T) {
	t.Parallel()
	lab.Need(t, "mkfs.xfs", "xfsprogs")
	lab.Need(t, "mkfs.btrfs", "btrfs-progs")
	l := lab.New(t)
	server, tgt := pid1Server(l, nil)
	disk := l.Disk(512 << 20)
	server.Must("sh", "-ec", `cd $1; mkdir tree; debugfs -R 'rdump / tree' $2
		printf 'label: gpt\n,1M,U\n,16M,L\n,300M,L\n,128M,L\n' >table; printf 'I\ntable\nw\n' | fdisk -b 4096 $3
		truncate -s 16M 2; mkfs.ext4 -b 4096 2
		truncate -s 300M 18; mkfs.xfs -s size=4096 18
		truncate -s 128M 318; mkfs.btrfs -L system --rootdir tree 318
		for mib in 2 18 318; do dd if=$mib of=$3 bs=1M seek=$mib conv=notrunc,sparse; rm $mib; done`,
		"sh", l.Dir, l.RootDisk(lab.Root{Marker: "btrfs"}), disk)
	tgt.Admin("--mode", "logicalunit", "--op", "new", "--tid", "1", "--lun", "1", "--backing-store", disk, "--blocksize", "4096")
	g := l.Boot(lab.Boot{Modules: []string{"virtio_net", "ext4", "xfs", "btrfs"}, Cmdline: "loglevel=7"})

	containsOnce(t, g.WaitRoot(), "marker=btrfs", "device=/dev/sda4 options=ro,")
	containsOnce(t, g.Console(), "root: mounted /dev/sda4 (btrfs LABEL=system UUID=", " PARTUUID=")
}

func TestPID1OutlivesItsWorkerAndAwaitsHardware(t *testing.T) {
	t.Parallel()
	l := lab.New(t)
	pid1Server(l, lab.LUNs{1: l.Disk(1 << 20)})
	local := l.RootDisk(lab.Root{Marker: "late", Table: "dos", DiskID: "0x1234abcd", Before: []string{"swap"}})
	g := l.Boot(lab.Boot{
		Machine: lab.Machine{Model: "rtl8139", QEMU: []string{"-machine", "pc"}},
		Modules: []string{"e1000", "virtio_pci", "virtio_rng", "virtio_blk", "ext4"},
		Cmdline: "sysrq_always_enabled root=PARTUUID=1234ABCD-01/PARTNROFF=1",
	})

	g.WaitConsole("no driver for the network card 10ec:8139")
	g.Monitor("device_del nic0")
	for deadline := time.Now().Add(time.Minute); strings.Contains(g.Monitor("info pci"), "10ec:8139") && time.Now().Before(deadline); {
		time.Sleep(20 * time.Millisecond)
	}
	if out := g.Monitor("device_add e1000,netdev=eth0,romfile=,mac=" + g.NIC(0).MAC.String()); out != "" {
		t.Fatal(out)
	}
	containsOnce(t, g.WaitConsole("root: waiting for root=PARTUUID"), "/dev/sda (no known file system)")

	g.Monitor("sendkey alt-sysrq-i") // kills every process but PID 1
	g.WaitConsole("boot failed: the worker process was ended by SIGKILL")
	g.WaitPrompt("root: waiting for root=PARTUUID", 2)

	g.Monitor("drive_add 0 if=none,id=late,format=raw,file=" + local)
	g.Monitor("device_add virtio-blk-pci,drive=late")
	containsOnce(t, g.WaitRoot(), "marker=late", "device=/dev/vda2")
	containsOnce(t, g.Must("ls /sys/class/iscsi_session"), "session")
}

func TestPID1RetriesUntilInitRuns(t *testing.T) {
	t.Parallel()
	l := lab.New(t)
	disk := l.RootDisk(lab.Root{Label: "system", Contents: lab.Contents{Files: map[string]string{"/start": "#!/bin/no\nexec /sbin/init\n"}}})
	pid1Server(l, lab.LUNs{1: disk})
	g := l.Boot(lab.Boot{Cmdline: "root=/dev/disk/by-label/system init=/start"})

	containsOnce(t, g.WaitFailure(), "root: cannot run /start", "interpreter")
	// Two bytes repair it, so that no attempt meets half a change.
	data, err := os.ReadFile(disk)
	if err != nil {
		t.Fatal(err)
	}
	f, err := os.OpenFile(disk, os.O_WRONLY, 0)
	if err != nil {
		t.Fatal(err)
	}
	defer f.Close()
	if _, err := f.WriteAt([]byte("sh"), int64(strings.Index(string(data), "#!/bin/no\n")+len("#!/bin/"))); err != nil {
		t.Fatal(err)
	}
	containsOnce(t, g.WaitRoot(), "pid=1", "mounts=/proc,/sys,/dev,/run ")
}

func TestPID1PowersOffWithoutInit(t *testing.T) {
	t.Parallel()
	l := lab.New(t)
	const id = "0f0e0d0c-0b0a-4908-8706-050403020100"
	pid1Server(l, lab.LUNs{1: l.RootDisk(lab.Root{UUID: id})})
	// With Reboot set, only a power-off ends QEMU.
	g := l.Boot(lab.Boot{Machine: lab.Machine{Reboot: true}, Cmdline: "root=UUID=" + id + " init=/absent", Config: "iscsiboot.onfail=poweroff\n"})

	g.WaitExit()
	containsOnce(t, g.Console(), "cannot run init=/absent: /absent does not exist", "giving up (iscsiboot.onfail=poweroff)")
}

func TestPID1RebootsWhenTheRootNeverAppears(t *testing.T) {
	t.Parallel()
	l := lab.New(t)
	pid1Server(l, lab.LUNs{1: l.RootDisk(lab.Root{Label: "system"})})
	g := l.Boot(lab.Boot{DefaultModules: true, Cmdline: "root=LABEL=typo iscsiboot.timeout=15 iscsiboot.onfail=reboot"})

	containsOnce(t, g.WaitFailure(), "root=LABEL=typo did not appear", "/dev/sda (ext4 LABEL=system UUID=")
	g.WaitExit()
	containsOnce(t, g.Console(), "reboot: Restarting system")
}

func TestPID1BypassesADeadTarget(t *testing.T) {
	t.Parallel()
	l := lab.New(t)
	g := l.Boot(lab.Boot{Cmdline: "netroot=" + rootPath + " rd.iscsi.bypass root=UUID=" + rootUUID, Modules: []string{"virtio_pci", "virtio_net", "virtio_blk", "ext4"},
		Machine: lab.Machine{QEMU: localDisk(smallRoot(l, lab.Root{Marker: "local"}))}})
	contains(t, g.WaitRoot(), "marker=local pid=1", "device=/dev/vda")
}
