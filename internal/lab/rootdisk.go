package lab

import (
	"cmp"
	"fmt"
	"os/exec"
	"strings"
)

// RootInit starts the line that a root disk's init prints on the console:
//
//	root init: marker=a pid=1 init=/sbin/init args=[single] device=/dev/sda options=ro,relatime mounts=/dev,/proc uptime=3.52
//
// mounts lists what was already mounted, and uptime is in seconds.
const RootInit = "root init: "

// A Root describes a disk with a small busybox system on ext4.
type Root struct {
	// Marker tells disks apart. Init prints it, and it is in /marker.
	Marker string
	// Label and UUID are the file system's. The UUID is random if empty.
	Label, UUID string
	// Init is where init lies, /sbin/init if empty.
	Init string
	// MiB is the file system's size, 32 if zero.
	MiB int

	// Table is "gpt", "dos", or empty for a file system on the whole disk.
	Table string
	// DiskID is the table's GUID, or for dos its signature, such as
	// "0x1234abcd", which makes the first PARTUUID 1234abcd-01.
	DiskID string
	// PartUUID and PartLabel are the root partition's, on gpt.
	PartUUID, PartLabel string
	// PartType is the root partition's type for sfdisk, Linux data if empty.
	PartType string
	// Before has the sfdisk types, such as "swap" or "uefi", of blank 1 MiB
	// partitions that come before the root.
	Before []string

	Contents
}

// RootDisk makes the disk and returns its path, to back a LUN. Once its init
// has printed the RootInit line it serves Guest.Run.
func (l *Lab) RootDisk(r Root) string {
	l.t.Helper()
	Need(l.t, "mkfs.ext4", "e2fsprogs")
	tr := l.newTree()
	tr.addBase()
	tr.script(cmp.Or(r.Init, "/sbin/init"), "root-init.sh")
	tr.write("/marker", []byte(cmp.Or(r.Marker, "root")+"\n"), 0o644)
	tr.add(r.Contents)

	size, offset, trailer := cmp.Or(r.MiB, 32), 0, 0
	if r.Table != "" {
		offset, trailer = 1+len(r.Before), 1
	}
	disk := l.Disk(int64(offset+size+trailer) << 20)
	if r.Table != "" {
		Need(l.t, "sfdisk", "fdisk")
		sfdisk := exec.Command("sfdisk", "--quiet", "--no-reread", "--no-tell-kernel", disk)
		sfdisk.Stdin = strings.NewReader(r.partitions(size))
		_, err := output(sfdisk)
		check(l.t, err)
	}
	// Lazy initialisation would have the guest write to the disk unasked.
	_, err := output(exec.Command("mkfs.ext4", "-q", "-F", "-b", "4096", "-d", tr.dir, "-L", r.Label, "-U", cmp.Or(r.UUID, "random"),
		"-E", fmt.Sprintf("offset=%d,nodiscard,lazy_itable_init=0", offset<<20), disk, fmt.Sprint(size, "M")))
	check(l.t, err)
	tr.remove()
	return disk
}

// partitions returns the script for sfdisk.
func (r Root) partitions(size int) string {
	script := "label: " + r.Table + "\n"
	if r.DiskID != "" {
		script += "label-id: " + r.DiskID + "\n"
	}
	for i, kind := range r.Before {
		script += fmt.Sprintf("start=%dMiB, size=1MiB, type=%s\n", 1+i, kind)
	}
	script += fmt.Sprintf("start=%dMiB, size=%dMiB, type=%s", 1+len(r.Before), size, cmp.Or(r.PartType, "linux"))
	if r.PartUUID != "" {
		script += ", uuid=" + r.PartUUID
	}
	if r.PartLabel != "" {
		script += `, name="` + r.PartLabel + `"`
	}
	return script + "\n"
}
