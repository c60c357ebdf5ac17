package lab

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"slices"
	"strings"
	"unicode/utf16"
)

// The vendors of the variables of EDK2's IScsiDxe.
const (
	iscsiConfigGUID   = "4b47d616-a8d6-4552-9d44-ccad2e0f4cf9"
	initiatorNameGUID = "59324945-ec44-4c0d-b1cd-9db139df070c"
)

// An Attempt is what one enters on the iSCSI page of UEFI's set-up.
type Attempt struct {
	Initiator, Target string
	// Addr is the host's, on a /24.
	Addr, Portal netip.Addr
	LUN          byte
	// CHAP has a name and a secret, and for mutual CHAP the target's too.
	CHAP []string
}

// OVMFInitiator starts a guest whose firmware logs in by itself, and boots from the disk that it finds.
func (l *Lab) OVMFInitiator(a Attempt) *Guest {
	l.t.Helper()
	mac := net.HardwareAddr{0x52, 0x54, 0, 0xef, 0, 1}
	return l.Guest(Machine{QEMU: []string{"-set", "device.nic0.mac=" + mac.String()}, start: l.ovmf(
		variable{"I_NAME", initiatorNameGUID, []byte(a.Initiator + "\x00")},
		variable{"Attempt 1", initiatorNameGUID, a.encode(mac)},
		variable{"AttemptOrder", iscsiConfigGUID, []byte{1}},
		// With fewer than eight, the driver starts by making blank ones.
		variable{"InitialAttemptOrder", iscsiConfigGUID, []byte{1, 2, 3, 4, 5, 6, 7, 8}},
	)}, "", "")
}

// encode lays out ISCSI_ATTEMPT_CONFIG_NVDATA.
func (a Attempt) encode(mac net.HardwareAddr) []byte {
	var data []byte
	put := func(size int, value ...byte) { data = append(append(data, value...), make([]byte, size-len(value))...) }
	text := func(size int, value string) { put(size, []byte(value)...) }
	number := func(n uint16) { data = binary.LittleEndian.AppendUint16(data, n) }
	put(16)       // Link
	put(10, 0, 1) // NicIndex, AttemptConfigIndex, and what the driver keeps for itself
	text(12, "Attempt 1")
	text(96, strings.ToUpper(mac.String()))
	put(3 * 16) // the servers that DHCP names

	number(3260)
	put(2, 1) // enabled, IPv4
	put(16, a.Addr.AsSlice()...)
	put(4+16, 255, 255, 255) // the mask, and no router
	put(2)                   // no DHCP
	text(224, a.Target)
	put(16+1, a.Portal.AsSlice()...)
	put(8, 0, a.LUN)
	number(10000)                                          // the time-out in milliseconds
	put(1, 3)                                              // retries
	put(6, 0x80, 0, 0, 0, 0, 1)                            // the ISID
	put(1 + 2 + 16 + 1 + 255)                              // redirection and DNS
	put(2, byte(min(len(a.CHAP), 1)), byte(len(a.CHAP)/4)) // CHAP, and mutual
	for i, value := range append(slices.Clone(a.CHAP), "", "", "", "")[:4] {
		text([]int{127, 17}[i%2], value)
	}
	put(2, 0, 1) // active
	return data
}

type variable struct {
	name, vendor string
	data         []byte
}

// ovmf returns QEMU's arguments for Debian's OVMF with these variables.
func (l *Lab) ovmf(variables ...variable) []string {
	l.t.Helper()
	dir := Package(l.t, "ovmf") + "/usr/share/OVMF/"
	store, err := os.ReadFile(dir + "OVMF_VARS_4M.fd")
	check(l.t, err)
	const volumeHeaderLength, storeHeader = 0x30, 28
	at := int(binary.LittleEndian.Uint16(store[volumeHeaderLength:])) + storeHeader
	for _, v := range variables {
		name := utf16.Encode([]rune(v.name + "\x00"))
		vendor, err := hex.DecodeString(strings.ReplaceAll(v.vendor, "-", ""))
		check(l.t, err)
		slices.Reverse(vendor[:4])
		slices.Reverse(vendor[4:6])
		slices.Reverse(vendor[6:8])
		var entry bytes.Buffer
		check(l.t, binary.Write(&entry, binary.LittleEndian, struct { // AUTHENTICATED_VARIABLE_HEADER
			Start, State       uint16
			Attributes         uint32
			_                  [28]byte
			NameSize, DataSize uint32
			Vendor             [16]byte
		}{Start: 0x55aa, State: 0x3f, Attributes: 3, NameSize: uint32(2 * len(name)), DataSize: uint32(len(v.data)), Vendor: [16]byte(vendor)}))
		check(l.t, binary.Write(&entry, binary.LittleEndian, name))
		at += (copy(store[at:], append(entry.Bytes(), v.data...)) + 3) &^ 3
	}
	return []string{"-drive", "if=pflash,format=raw,readonly=on,file=" + dir + "OVMF_CODE_4M.fd",
		"-drive", "if=pflash,format=raw,file=" + l.File("variables.fd", string(store))}
}

// SystemPartition returns a disk with systemd-boot, Debian's kernel and an image from iscsiboot-mkinitramfs.
func (l *Lab) SystemPartition(cmdline string) string {
	l.t.Helper()
	Need(l.t, "mcopy", "mtools")
	disk := l.Disk(64 << 20)
	mtools := func(tool string, args ...string) {
		_, err := output(exec.Command(tool, append([]string{"-i", disk}, args...)...))
		check(l.t, err)
	}
	mtools("mformat", "::")
	mtools("mmd", "::EFI", "::EFI/BOOT", "::loader", "::loader/entries")
	mtools("mcopy", Package(l.t, "systemd-boot-efi")+"/usr/lib/systemd/boot/efi/systemd-bootx64.efi", "::EFI/BOOT/BOOTX64.EFI")
	mtools("mcopy", DebianKernel(l.t).Vmlinuz, "::vmlinuz")
	mtools("mcopy", l.Image(Boot{}), "::initrd")
	mtools("mcopy", l.File("lab.conf", "linux /vmlinuz\ninitrd /initrd\noptions "+KernelWords+" "+cmdline+"\n"), "::loader/entries/lab.conf")
	return disk
}
