package lab

import (
	"net"
	"net/http"
	"os"
	"path/filepath"
	"time"
)

const ipxeROM = "/usr/lib/ipxe/qemu/pxe-virtio.rom"

// IPXE starts a guest that boots from the iPXE in its card's ROM, and DHCP and
// HTTP servers for it on h. iPXE runs commands, and then loads Debian's kernel
// and an image from iscsiboot-mkinitramfs.
func (h *Host) IPXE(commands, cmdline string) *Guest {
	h.t.Helper()
	h.ServeKernel(commands, h.lab.Image(Boot{}), cmdline)
	return h.lab.BIOSWithIPXE()
}

// BIOSWithIPXE starts a guest that does what [Host.ServeIPXE] says.
func (l *Lab) BIOSWithIPXE() *Guest {
	l.t.Helper()
	if _, err := os.Stat(ipxeROM); err != nil {
		l.t.Fatalf("%v; install the Debian package ipxe-qemu", err)
	}
	return l.Guest(Machine{
		Model: "virtio-net-pci-non-transitional", // the PCI ID that the ROM is for
		Kexec: true,                              // what it fetches may be the loader
		start: []string{"-machine", "graphics=off"}, QEMU: []string{"-set", "device.nic0.romfile=" + ipxeROM},
	}, "", "")
}

// IPXEUnderUEFI is IPXE for a guest whose firmware is OVMF.
func (h *Host) IPXEUnderUEFI(commands, cmdline string) *Guest {
	h.t.Helper()
	h.ServeKernel(commands, h.lab.Image(Boot{}), "initrd=initrd "+cmdline)
	return h.lab.OVMFWithIPXE()
}

// OVMFWithIPXE starts a guest that does what [Host.ServeIPXE] says.
func (l *Lab) OVMFWithIPXE() *Guest {
	l.t.Helper()
	return l.Guest(Machine{MiB: 1024, start: append(l.ovmf(), "-kernel", Package(l.t, "ipxe")+"/boot/ipxe.efi")}, "", "")
}

// ServeKernel is ServeIPXE for a script that runs commands, and then loads Debian's kernel and image.
func (h *Host) ServeKernel(commands, image, cmdline string) {
	h.t.Helper()
	dir := h.ServeIPXE("#!ipxe\n" + commands + "\nkernel vmlinuz " + KernelWords + " " + cmdline + "\ninitrd initrd\nboot\n")
	check(h.t, os.Symlink(image, filepath.Join(dir, "initrd")))
	check(h.t, os.Symlink(DebianKernel(h.t).Vmlinuz, filepath.Join(dir, "vmlinuz")))
}

// ServeIPXE starts DHCP and HTTP servers that give iPXE a script. It returns the directory that is served.
func (h *Host) ServeIPXE(script string) (dir string) {
	h.t.Helper()
	dir = h.lab.newPath("netboot")
	check(h.t, os.Mkdir(dir, 0o755))
	check(h.t, os.WriteFile(filepath.Join(dir, "boot.ipxe"), []byte(script), 0o644))

	var listener net.Listener
	var err error
	h.Do(func() { listener, err = net.Listen("tcp4", ":80") })
	check(h.t, err)
	server := &http.Server{Handler: http.FileServer(http.Dir(dir)), ReadHeaderTimeout: time.Minute}
	go server.Serve(listener) //nolint:errcheck // it ends with Close
	h.t.Cleanup(func() { server.Close() })
	// Unless it hears from an IPv6 router, and that there is no proxy DHCP server, iPXE waits 18 s for them.
	options := []string{"dhcp-boot=http://" + h.NIC(0).Addrs[0].Addr().String() + "/boot.ipxe", "dhcp-option=encap:175,176,1b"}
	if addrs := h.NIC(0).Addrs; addrs[len(addrs)-1].Addr().Is6() {
		options = append(append(options, h.dhcpRanges()...), "dhcp-range="+addrs[len(addrs)-1].Masked().Addr().String()+",ra-only")
	}
	h.Dnsmasq(options...)
	return dir
}
