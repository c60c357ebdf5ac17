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
	if _, err := os.Stat(ipxeROM); err != nil {
		h.t.Fatalf("%v; install the Debian package ipxe-qemu", err)
	}
	h.serveIPXE(commands, cmdline)
	return h.lab.Guest(Machine{
		Model: "virtio-net-pci-non-transitional", // the PCI ID that the ROM is for
		start: []string{"-machine", "graphics=off"}, QEMU: []string{"-set", "device.nic0.romfile=" + ipxeROM},
	}, "", "")
}

// IPXEUnderUEFI is IPXE for a guest whose firmware is OVMF.
func (h *Host) IPXEUnderUEFI(commands, cmdline string) *Guest {
	h.t.Helper()
	h.serveIPXE(commands, "initrd=initrd "+cmdline)
	return h.lab.Guest(Machine{start: append(h.lab.ovmf(), "-kernel", Package(h.t, "ipxe")+"/boot/ipxe.efi")}, "", "")
}

func (h *Host) serveIPXE(commands, cmdline string) {
	h.t.Helper()
	l, k := h.lab, DebianKernel(h.t)
	dir := l.newPath("netboot")
	check(h.t, os.Mkdir(dir, 0o755))
	image := l.image(Boot{})
	check(h.t, os.Symlink(image, filepath.Join(dir, "initrd")))
	check(h.t, os.Symlink(k.Vmlinuz, filepath.Join(dir, "vmlinuz")))
	script := "#!ipxe\n" + commands + "\nkernel vmlinuz " + kernelWords + " " + cmdline + "\ninitrd initrd\nboot\n"
	check(h.t, os.WriteFile(filepath.Join(dir, "boot.ipxe"), []byte(script), 0o644))

	var listener net.Listener
	var err error
	h.Do(func() { listener, err = net.Listen("tcp4", ":80") })
	check(h.t, err)
	server := &http.Server{Handler: http.FileServer(http.Dir(dir)), ReadHeaderTimeout: time.Minute}
	go server.Serve(listener) //nolint:errcheck // it ends with Close
	h.t.Cleanup(func() { server.Close() })
	h.Dnsmasq("dhcp-boot=http://" + h.NIC(0).Addrs[0].Addr().String() + "/boot.ipxe")
}
