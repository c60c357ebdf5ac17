package rootfs

import (
	"fmt"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/iscsiboot/iscsiboot/internal/iscsi/scsi"
	"github.com/iscsiboot/iscsiboot/internal/linux/iscsitcp"
	"github.com/iscsiboot/iscsiboot/internal/linux/sysfs"
	"github.com/iscsiboot/iscsiboot/rootpath"
)

// udevLinks returns what follows /dev/disk/by- in the links that udev gives an iSCSI disk.
// Of its identifiers udev takes one, by rules that vary, so here each counts.
func udevLinks(portal rootpath.Portal, target rootpath.Name, u scsi.Unit) []string {
	lun := strconv.FormatUint(u.LUN.Linux(), 10)
	if n := u.LUN.Linux(); n > 255 { // format_lun_number in path_id
		lun = fmt.Sprintf("0x%04x%04x00000000", n&0xffff, n>>16&0xffff)
	}
	links := []string{fmt.Sprintf("path/ip-%s:%d-iscsi-%s-lun-%s", portal.Host, portal.Port, target, lun)}
	joined := func(parts ...string) string { return strings.Join(strings.Fields(strings.Join(parts, " ")), "_") }
	for _, id := range u.Identifiers {
		// The digit is the type of the designator: T10, EUI-64 or NAA.
		links = append(links, "id/scsi-1"+joined(id), "id/scsi-2"+id, "id/scsi-3"+id, "id/wwn-0x"+id)
	}
	if u.Serial != "" {
		links = append(links, "id/scsi-S"+joined(u.Vendor, u.Model, u.Serial))
	}
	return links
}

// kernelLinks is udevLinks for a device, or nil if that is not on iSCSI.
func kernelLinks(disk string) []string {
	dir, _ := filepath.EvalSymlinks(sysPath(disk))
	_, below, _ := strings.Cut(dir, "/session")
	number, _, _ := strings.Cut(below, "/")
	id, err := strconv.Atoi(number)
	if err != nil {
		return nil
	}
	session, _ := iscsitcp.Describe(id) // one that has gone has no disks
	for _, u := range session.Disks() {
		if u.Device == disk {
			identity := u.Identity()
			identity.LUN, identity.Vendor, identity.Model = u.LUN, sysfs.Text(dir, "device/vendor"), sysfs.Text(dir, "device/model")
			return udevLinks(session.Portal, session.Target, identity)
		}
	}
	return nil
}

// hasLink reports whether udev would give v that link.
func (v volume) hasLink(link string) bool {
	return slices.ContainsFunc(v.links, func(own string) bool {
		if v.number > 0 {
			own += fmt.Sprint("-part", v.number)
		}
		return strings.EqualFold(own, link)
	})
}
