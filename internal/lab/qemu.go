package lab

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// KernelWords start every guest's command line. loglevel=5 shows warnings and
// worse. The last three only save time under emulation.
const KernelWords = "console=ttyS0,115200 loglevel=5 no_timer_check mitigations=off cryptomgr.notests tsc=reliable"

// A Machine is a guest's hardware: one processor, no disk.
type Machine struct {
	// Arch is the GOARCH of the machine and its kernel: 386, arm64, or amd64 if empty.
	Arch string
	// NICs has the segment of each interface, one on the default segment if nil.
	NICs []*Segment
	// Model is QEMU's name for their device, virtio-net-pci if empty.
	Model string
	// MiB is the memory, 512 if zero.
	MiB int
	// Reboot lets the guest reboot. Otherwise a reboot ends QEMU.
	Reboot bool
	// UEFI has OVMF start the kernel.
	UEFI bool
	// Kexec says that the guest will start another kernel. QEMU 7.2 keeps its translations of the
	// first, and crawls once a stack lies on such a page, so it gets a cache that soon overflows.
	Kexec bool
	// Kernel is a vmlinuz to start in place of the lab's.
	Kernel string
	// QEMU has further arguments for QEMU. To hot-plug, add "-machine", "pc".
	QEMU []string

	// start, if not nil, are the arguments that stand in for the kernel's.
	start []string
}

// Guest starts Debian's kernel with any initramfs. Boot and Shell call it.
func (l *Lab) Guest(m Machine, initramfs, cmdline string) *Guest {
	l.t.Helper()
	board := boardFor(l.t, m.Arch)
	if m.UEFI {
		board.kernel = DebianKernel(l.t).Vmlinuz // OVMF starts no ELF file
	}
	if m.start == nil {
		m.start = []string{"-kernel", cmp.Or(m.Kernel, board.kernel), "-initrd", initramfs, "-append", strings.TrimSpace(KernelWords + board.words + " " + cmdline)}
	}
	if m.UEFI {
		m.start = append(l.ovmf(), m.start...)
	}
	// An emulator takes all the processor it can get, while servers and the agents
	// on hosts need little, and need it on time.
	cmd := exec.Command("nice", slices.Concat([]string{"-n", "5", board.qemu}, board.args, m.start, []string{
		"-nodefaults", "-no-user-config", "-display", "none", "-m", fmt.Sprint(cmp.Or(m.MiB, 512)),
		"-device", "virtio-rng-pci", "-chardev", "stdio,id=console,signal=off", "-serial", "chardev:console",
	})...)
	if i := slices.Index(cmd.Args, "tcg"); m.Kexec && i >= 0 {
		cmd.Args[i] += ",tb-size=128"
	}
	if !m.Reboot {
		cmd.Args = append(cmd.Args, "-no-reboot")
	}
	defer func() {
		for _, f := range cmd.ExtraFiles {
			f.Close()
		}
	}()
	pass := func(f *os.File) int {
		cmd.ExtraFiles = append(cmd.ExtraFiles, f)
		return 2 + len(cmd.ExtraFiles)
	}
	connect := func(id string, use ...string) net.Conn {
		ours, theirs := socketPair(l.t)
		cmd.Args = append(append(cmd.Args, "-chardev", fmt.Sprintf("socket,id=%s,fd=%d", id, pass(theirs))), use...)
		return ours
	}

	vm := &vm{
		commands: newChannel(connect("run", board.commandPort...)),
		monitor:  newMonitor(connect("qmp", "-mon", "chardev=qmp,mode=control")),
	}
	if m.NICs == nil {
		m.NICs = []*Segment{l.Net}
	}
	for i, segment := range m.NICs {
		nic, _ := segment.newNIC(i)
		vm.nics = append(vm.nics, nic)
		cmd.Args = append(cmd.Args,
			"-netdev", fmt.Sprintf("tap,id=%s,fd=%d", nic.Name, pass(segment.newTap(nic.port))),
			"-device", fmt.Sprintf("%s,netdev=%s,id=nic%d,mac=%s,romfile=", cmp.Or(m.Model, "virtio-net-pci"), nic.Name, i, nic.MAC))
	}
	cmd.Args = append(cmd.Args, m.QEMU...)
	var err error
	vm.keyboard, err = cmd.StdinPipe()
	check(l.t, err)

	slot, err := bootSlot()
	check(l.t, err)
	l.t.Cleanup(func() { slot.Close() })
	vm.qemu = l.start(l.t, "console", cmd)
	go func() {
		defer slot.Close()
		// A guest that takes longer is waiting for something, not working.
		select {
		case <-vm.commands.ready:
		case <-vm.qemu.done:
		case <-time.After(15 * time.Second):
		}
	}()
	return &Guest{l.t, vm}
}

// accelerator picks the instruction clock on request, or else KVM.
func accelerator() []string {
	if os.Getenv("ISCSIBOOT_LAB_ICOUNT") != "" {
		return []string{"-accel", "tcg", "-icount", "shift=0"}
	}
	if HasKVM() {
		return []string{"-accel", "kvm", "-cpu", "host"}
	}
	return []string{"-accel", "tcg"}
}

// HasKVM reports whether guests can use it. Some virtual machines have a /dev/kvm that
// opens but cannot run an ordinary kernel.
func HasKVM() bool {
	cpuinfo, _ := os.ReadFile("/proc/cpuinfo")
	flags := strings.Fields(string(cpuinfo))
	capable := slices.Contains(flags, "vmx") || slices.Contains(flags, "svm")
	if capable && os.Getenv("ISCSIBOOT_LAB_NO_KVM") == "" {
		if kvm, err := os.OpenFile("/dev/kvm", os.O_RDWR, 0); err == nil {
			kvm.Close()
			return true
		}
	}
	return false
}

// bootSlot waits until fewer than two guests are booting, counting those of
// other test processes. Closing the file ends this guest's turn.
func bootSlot() (*os.File, error) {
	cache, err := cacheDir()
	if err != nil {
		return nil, err
	}
	for n := 0; ; n++ {
		slot, err := lockFile(filepath.Join(cache, fmt.Sprintf("boot%d.lock", n%2)), syscall.LOCK_NB)
		if !errors.Is(err, syscall.EWOULDBLOCK) {
			return slot, err
		}
		time.Sleep(25 * time.Millisecond) // flock cannot wait for either of two files
	}
}

func socketPair(t T) (ours net.Conn, theirs *os.File) {
	t.Helper()
	fds, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	check(t, err)
	file := os.NewFile(uintptr(fds[0]), "socket")
	defer file.Close()
	ours, err = net.FileConn(file)
	check(t, err)
	t.Cleanup(func() { ours.Close() })
	return ours, os.NewFile(uintptr(fds[1]), "socket")
}

// newTap adds a port to the segment that lasts while the file is open. It has
// no virtio header, so the guest gets no offloads and its checksums are whole.
func (s *Segment) newTap(name string) *os.File {
	t := s.lab.t
	t.Helper()
	var fd int
	var err error
	s.lab.fabric.Do(func() { fd, err = unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_CLOEXEC, 0) })
	check(t, os.NewSyscallError("open /dev/net/tun", err))
	request, err := unix.NewIfreq(name)
	check(t, err)
	request.SetUint16(unix.IFF_TAP | unix.IFF_NO_PI)
	check(t, os.NewSyscallError("TUNSETIFF", unix.IoctlIfreq(fd, unix.TUNSETIFF, request)))
	s.lab.fabric.ip(fmt.Sprintf("link set %s master %s txqueuelen 10000 up", name, s.bridge), "link show "+name)
	return os.NewFile(uintptr(fd), name)
}
