package rtnl

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/iscsiboot/iscsiboot/internal/linux/sysfs"
)

// UdevNames returns what udev might call a card, by systemd.net-naming-scheme(7).
// The scheme's versions differ on suffixes, so each name comes with and without
// them. The first is the likeliest. sys is where sysfs is mounted.
func UdevNames(sys string, l *Link) (names []string) {
	if l.Stacked() || !l.Ethernet {
		return nil
	}
	dir := sys + "/class/net/" + l.Name
	device := l.device(sys)
	if n, ok := strings.CutPrefix(filepath.Base(device), "vif-"); ok {
		names = append(names, "enX"+n)
	}
	ports := []string{""}
	if port := sysfs.Text(dir, "dev_port"); port != "" && port != "0" {
		ports[0] = "d" + port
	}
	if port := sysfs.Text(dir, "phys_port_name"); port != "" {
		ports = []string{"n" + port, ports[0]}
	}
	for _, stem := range pciNames(sys, device) {
		for _, port := range ports {
			names = append(names, stem+port)
		}
	}
	mac := l.CardMAC
	if mac == nil {
		mac = l.MAC
	}
	return append(names, fmt.Sprintf("enx%x", []byte(mac)))
}

// device returns the card's directory in sysfs.
func (l *Link) device(sys string) string {
	device, _ := filepath.EvalSymlinks(sys + "/class/net/" + l.Name + "/device")
	if strings.HasPrefix(filepath.Base(device), "virtio") {
		return filepath.Dir(device)
	}
	return device
}

// IsAt reports whether the link is a card with this address on its bus.
func (l *Link) IsAt(address string) bool { return filepath.Base(l.device("/sys")) == address }

// pciNames names a device by its on-board index, its slot and its address.
func pciNames(sys, device string) (names []string) {
	var address []uint64 // as in 0000:03:00.1
	for field := range strings.SplitSeq(strings.Replace(filepath.Base(device), ".", ":", 1), ":") {
		n, err := strconv.ParseUint(field, 16, 32)
		if address = append(address, n); err != nil {
			return nil
		}
	}
	if len(address) != 4 {
		return nil
	}
	domain, bus, slot, function := address[0], address[1], address[2], address[3]
	if index := cmp.Or(sysfs.Text(device, "acpi_index"), sysfs.Text(device, "index")); index != "" {
		names = append(names, "eno"+index)
	}
	prefix := "en"
	if domain != 0 {
		prefix = fmt.Sprint("enP", domain)
	}
	if sysfs.Text(device, "ari_enabled") == "1" {
		function += 8 * slot
	}
	stems := []string{fmt.Sprintf("%sp%ds%d", prefix, bus, slot)}
	if number := slotNumber(sys, device); number != "" {
		stems = []string{prefix + "s" + number, stems[0]}
	}
	for _, stem := range stems {
		if function == 0 {
			names = append(names, stem)
		}
		names = append(names, fmt.Sprint(stem, "f", function))
	}
	return names
}

// slotNumber finds the hot-plug slot that holds the device or a bridge above it.
func slotNumber(sys, device string) string {
	if number := sysfs.Text(device, "firmware_node/sun"); number != "" && number != "0" {
		return number
	}
	dir := sys + "/bus/pci/slots/"
	slots, _ := os.ReadDir(dir)
	for ; strings.Count(filepath.Base(device), ":") == 2; device = filepath.Dir(device) {
		for _, slot := range slots {
			if address := sysfs.Text(dir+slot.Name(), "address"); address != "" && strings.HasPrefix(filepath.Base(device), address) {
				return slot.Name()
			}
		}
	}
	return ""
}
