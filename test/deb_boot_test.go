package test

import (
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/iscsiboot/iscsiboot/internal/lab"
)

const (
	rootUUID = "0f3c5a1e-7b42-4d19-9a60-5c8e2d7b1f04"
	rootPath = "iscsi:192.0.2.1:::1:" + rootName
	// shellTrap makes /run/trap in any shell that takes it for more than text.
	shellTrap = "x$(>/run/trap)`>/run/trap`'$(>/run/trap)'\"$(>/run/trap)\n>/run/trap #"
)

// distribution returns Debian with both builders of images, and with the
// modules and scripts that would compete with ours.
func distribution(l *lab.Lab) *lab.Debian {
	return l.Debian("dracut-core", "dracut-network", "initramfs-tools", "open-iscsi", "lvm2", "dbus", "procps")
}

// An image is an initramfs that a distribution's tool has built.
type image struct {
	path string
	// cmdline has the words that every boot of it needs.
	cmdline string
}

// imageIn checks that only root may read the image, which holds settings.
func imageIn(t *testing.T, d *lab.Debian, path, cmdline string) image {
	t.Helper()
	if mode := d.Must("stat -c %a " + path); mode != "600\n" {
		t.Errorf("%s has mode %s", path, mode)
	}
	return image{filepath.Join(d.Dir, path), cmdline}
}

func (i image) boot(l *lab.Lab, cmdline string, qemu ...string) *lab.Guest {
	return l.Guest(lab.Machine{QEMU: qemu}, i.path, "quiet panic=-1 rd.emergency=poweroff rd.shell=0 "+i.cmdline+" "+cmdline)
}

// smallRoot is a root that systemd agrees to switch to.
func smallRoot(l *lab.Lab, r lab.Root) string {
	r.UUID, r.Files = rootUUID, map[string]string{"/etc/os-release": "ID=lab\n"}
	return l.RootDisk(r)
}

// trappedDHCP serves shellTrap as the host name, the domain and, if path is empty, the root path.
func trappedDHCP(server *lab.Host, path string) {
	trap := strconv.Quote(shellTrap)
	if path == "" {
		path = strconv.Quote("iscsi:192.0.2.1:::1:" + shellTrap)
	}
	server.Dnsmasq("dhcp-option-force=12,"+trap, "dhcp-option-force=15,"+trap, "dhcp-option-force=17,"+path)
}

// expectSoundBoot checks what every boot from iSCSI has in common.
func expectSoundBoot(t *testing.T, l *lab.Lab, g *lab.Guest, target *lab.Tgt) {
	t.Helper()
	if n, log := strings.Count(g.Console(), "iscsiboot: login: "+rootName), g.Must("dmesg | grep -c 'iscsiboot: login: "+rootName+"'"); n != 1 || log != "1\n" {
		t.Errorf("the login shows %d times on the console, and %s in the kernel log", n, log)
	}
	if got := g.Must("ls /sys/class/iscsi_session /sys/class/net"); !strings.Contains(got, ":\nsession1\n\n") || !strings.Contains(got, "\nenp0s") {
		t.Errorf("want one session, and a card that udev has named:\n%s", got)
	}
	// Another DHCP client or initiator would have shown itself.
	const request, trap, login = `dhcp.option.dhcp == 3`, `dhcp.option.dhcp == 5 && dhcp.option.hostname contains "\n>/run/trap"`, `iscsi.keyvalue contains "InitiatorName"`
	packets := l.Net.Packets(request+" || ("+trap+") || "+login, "ip.proto", "dhcp.option.dhcp", "dhcp.option.request_list_item")
	// Ours starts over if the kernel says late that the link runs, and then asks for the same options.
	for len(packets) > 3 && packets[0] == packets[2] {
		packets = packets[2:]
	}
	if seen := strings.Join(packets, "\n"); !regexp.MustCompile(`^17\t3\t\S+\n17\t5\t*\n6\t*$`).MatchString(seen) {
		t.Errorf("want one DHCPREQUEST, an answer with the trap and one login; got these protocols and DHCP types: %q", seen)
	}
	g.Must(`. /run/net-enp0s*.conf && [ "$IPV4GATEWAY" = 192.0.2.1 ] && [ ! -e /run/trap ]`)
	if files := g.Run(`find /run -type f ! -path '/run/iscsiboot/*' ! -path '/run/log/*' | xargs grep -l /run/trap`).Stdout; files != "" {
		t.Errorf("files for other programs hold the trap:\n%s", files)
	}

	expect(t, g.Run("ls /run/iscsiboot | grep settings"), 1) // they may hold secrets

	// systemd spares a process by its name, and only outside the units' control groups.
	if got := g.Must("cat " + supervisorDir + "/cmdline " + supervisorDir + "/cgroup"); !strings.HasPrefix(got, "@") || strings.Contains(got, ".service") {
		t.Errorf("the supervisor's name and control group: %q", got)
	}
	target.Restart()
	g.Must("dd if=/dev/sda of=/dev/null bs=4096 count=1 iflag=direct")
}

// bootsBySLP has DHCP name the target and not its server.
func (i image) bootsBySLP(t *testing.T) {
	l := lab.New(t)
	server := l.Host("server", "192.0.2.1")
	trappedDHCP(server, "iscsi:::::"+rootName)
	disk := smallRoot(l, lab.Root{Marker: "mine", Table: "gpt", Before: []string{"uefi", "swap"}})
	target := server.Tgt(lab.Target{Name: rootName, LUNs: lab.LUNs{1: disk}})
	server.SLPD(lab.Registration("192.0.2.1:3260", rootName))

	g := i.boot(l, "root=dhcp rw rootflags=noatime")

	contains(t, g.WaitRoot(), "marker=mine pid=1", "device=/dev/sda3", "options=rw,noatime")
	contains(t, g.Console(), "initiator: "+hostName, "SLP answer")
	expectSoundBoot(t, l, g, target)

	crashSupervisor(g, "KILL")
	readsAfterRestart(t, g, target)
}

// bootsFromLVM finds its root on top of the LUN.
func (i image) bootsFromLVM(t *testing.T, cmdline string) {
	l := lab.New(t)
	server := l.Host("server", "192.0.2.1")
	trappedDHCP(server, "")
	disk := l.Disk(0)
	server.Must("cp", makeOnce(t, "lvm.img", func(path string) string {
		server.Must("cp", lvmDisk(t, l), path)
		return path
	}), disk)
	target := server.Tgt(lab.Target{Name: rootName, LUNs: lab.LUNs{1: disk}})

	g := i.boot(l, cmdline+" root=UUID="+rootUUID)

	contains(t, g.WaitRoot(), "marker=volume pid=1", "device=/dev/mapper/vg-root")
	expectSoundBoot(t, l, g, target)
}

// lvmDisk has a guest put LVM's metadata in the place of a partition table,
// so that the volume covers the file system.
func lvmDisk(t *testing.T, l *lab.Lab) string {
	disk := smallRoot(l, lab.Root{Marker: "volume", Table: "dos"})
	f, err := os.OpenFile(disk, os.O_WRONLY, 0)
	if err == nil {
		defer f.Close()
		_, err = f.Write(make([]byte, 512))
	}
	if err != nil {
		t.Fatal(err)
	}
	inLVMGuest(l, disk, "lvm lvcreate -n root -l 100%FREE -Zn -Wn vg")
	return disk
}

// inLVMGuest makes disk the group vg, and runs commands. Both write only to its first MiB.
func inLVMGuest(l *lab.Lab, disk, commands string) {
	g := l.Shell(lab.Shell{
		Machine: lab.Machine{QEMU: localDisk(disk)}, Modules: []string{"virtio_blk"}, NoISCSI: true, NoAgent: true,
		Contents: lab.Contents{
			Programs: []string{"lvm"}, Packages: []string{"lvm2", "libdevmapper-event1.02.1", "libdevmapper1.02.1", "libaio1", "libedit2", "libbsd0"},
			Files: map[string]string{"/etc/lvm/lvm.conf": "global { activation = 0 }\n"},
		},
	})
	g.Must("lvm vgcreate -s 1m --dataalignment 1m vg /dev/vda && " + commands)
	g.PowerOff()
}

func localDisk(path string) []string {
	return []string{"-drive", "if=virtio,format=raw,file=" + path}
}

// bootsFromLocalDisk passes words that do not ask for iSCSI.
func (i image) bootsFromLocalDisk(t *testing.T, cmdline string) {
	l := lab.New(t)
	l.Host("server", "192.0.2.1").Dnsmasq("dhcp-option=17," + rootPath)

	g := i.boot(l, cmdline+" root=UUID="+rootUUID, localDisk(smallRoot(l, lab.Root{Marker: "local"}))...)

	contains(t, g.WaitRoot(), "marker=local pid=1", "device=/dev/vda")
	if sent := l.Net.Packets("eth.src == " + g.NIC(0).MAC.String()); len(sent) > 0 {
		t.Errorf("the guest used the network: %q", sent)
	}
	if strings.Contains(g.Console(), "iscsiboot:") || g.Run("pidof iscsiboot").Code == 0 {
		t.Errorf("the agent made itself felt:\n%s", g.Console())
	}
}

// bypassesADeadTarget has the words of an image that is meant for iSCSI hosts too.
func (i image) bypassesADeadTarget(t *testing.T) {
	l := lab.New(t)

	g := i.boot(l, "netroot="+rootPath+" rd.iscsi.bypass root=UUID="+rootUUID, localDisk(smallRoot(l, lab.Root{Marker: "local"}))...)

	contains(t, g.WaitRoot(), "marker=local pid=1", "device=/dev/vda")
	contains(t, g.Console(), "there is no login")
	expectPackets(t, l.Net, "eth.src == "+g.NIC(0).MAC.String(), false)
}

// outwaitsADeadTarget has such words without rd.iscsi.bypass.
func (i image) outwaitsADeadTarget(t *testing.T) {
	l := lab.New(t)

	g := i.boot(l, "netroot="+rootPath+" iscsiboot.timeout=3 iscsiboot.onfail=poweroff root=UUID="+rootUUID, localDisk(smallRoot(l, lab.Root{Marker: "local"}))...)

	contains(t, g.WaitRoot(), "marker=local pid=1", "device=/dev/vda")
	contains(t, g.Console(), "going on without iSCSI")
}
