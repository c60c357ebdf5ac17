package rootfs

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/iscsiboot/iscsiboot/internal/linux/blkid"
	"github.com/iscsiboot/iscsiboot/internal/linux/sysfs"
	"github.com/iscsiboot/iscsiboot/internal/progress"
)

// maxListed bounds the volumes named in one message.
const maxListed = 16

// volume is a partition, or a disk that has none.
type volume struct {
	device string   // "/dev/sda2"
	disk   string   // "/dev/sda"
	number int      // of the partition, or 0
	wwid   string   // of the disk; the same on every path to it
	links  []string // udev's for the disk, such as "path/ip-…"
	blkid.Content
	part blkid.Partition
	err  error // why it could not be read
}

func (v volume) String() string {
	if v.err != nil {
		return fmt.Sprintf("%s (%v)", v.device, v.err)
	}
	s := v.device + " (" + v.Kind
	if v.Kind == "" {
		s += "no known file system"
	}
	for _, tag := range [][2]string{{"LABEL", v.Label}, {"UUID", v.UUID}, {"PARTLABEL", v.part.Label}, {"PARTUUID", v.part.UUID}} {
		if tag[1] != "" {
			s += " " + tag[0] + "=" + tag[1]
		}
	}
	return s + ")"
}

// word returns the kernel command line word that names v.
func (v volume) word() string {
	switch {
	case v.UUID != "":
		return "root=UUID=" + v.UUID
	case v.part.UUID != "":
		return "root=PARTUUID=" + v.part.UUID
	}
	return "root=" + v.device
}

// unusable says why v cannot be a root, if its content rules that out.
func (v volume) unusable() error {
	const instead = "; use a plain file system, or an initramfs from dracut or initramfs-tools"
	switch v.Kind {
	case blkid.TypeLUKS:
		return fmt.Errorf("%s is encrypted with LUKS, which this initramfs cannot open"+instead, v.device)
	case blkid.TypeLVM:
		return fmt.Errorf("%s belongs to LVM, which this initramfs cannot activate"+instead, v.device)
	case blkid.TypeRAID:
		return fmt.Errorf("%s belongs to a RAID array, which this initramfs cannot assemble"+instead, v.device)
	case blkid.TypeSwap:
		return fmt.Errorf("%s is swap space; name a file system with root=", v.device)
	}
	if blkid.IsMember(v.Kind) {
		return fmt.Errorf("%s is part of something else (%s), which this initramfs cannot assemble"+instead, v.device, v.Kind)
	}
	return nil
}

func describe(volumes []volume) string {
	if len(volumes) == 0 {
		return "no disk"
	}
	var list []string
	for _, v := range volumes {
		list = append(list, v.String())
	}
	return strings.Join(progress.Abridge(list, maxListed), ", ")
}

func filter(volumes []volume, keep func(volume) bool) []volume {
	return slices.DeleteFunc(slices.Clone(volumes), func(v volume) bool { return !keep(v) })
}

// Sysfs writes "!" for the slash in a name such as cciss/c0d0.
func devicePath(sysName string) string { return "/dev/" + strings.ReplaceAll(sysName, "!", "/") }

func sysPath(device string) string {
	return "/sys/class/block/" + strings.ReplaceAll(strings.TrimPrefix(device, "/dev/"), "/", "!")
}

// otherDisks returns the disks that are not among known.
func otherDisks(known []string) []string {
	var disks []string
	entries, _ := os.ReadDir("/sys/block")
	for _, e := range entries {
		// An empty floppy drive takes seconds to say so.
		if disk := devicePath(e.Name()); !slices.Contains(known, disk) && !strings.HasPrefix(e.Name(), "fd") {
			disks = append(disks, disk)
		}
	}
	return disks
}

// scan reads the volumes of disks.
func scan(disks []string) []volume {
	var volumes []volume
	for _, disk := range disks {
		volumes = append(volumes, scanDisk(disk)...)
	}
	return volumes
}

func scanDisk(disk string) []volume {
	dir := sysPath(disk)
	size := sysfs.Number(dir, "size") * 512 // whatever the size of a sector
	if size == 0 {
		return nil
	}
	whole := volume{device: disk, disk: disk, wwid: sysfs.Text(dir, "device/wwid"), links: kernelLinks(disk)}
	// The first open of a new disk waits for the kernel to read its partitions.
	f, err := os.Open(disk)
	if err != nil {
		whole.err = errors.Unwrap(err)
		return []volume{whole}
	}
	defer f.Close()

	var volumes []volume
	children, _ := os.ReadDir(dir)
	for _, child := range children {
		if !strings.HasPrefix(child.Name(), filepath.Base(dir)) {
			continue
		}
		v := whole
		v.device, v.number = devicePath(child.Name()), int(sysfs.Number(filepath.Join(dir, child.Name()), "partition"))
		volumes = append(volumes, v)
	}
	slices.SortStableFunc(volumes, func(a, b volume) int { return a.number - b.number })
	entries := blkid.NoTable
	if len(volumes) == 0 {
		volumes = []volume{whole}
	} else {
		entries = blkid.ReadTable(f, sysfs.Number(dir, "queue/logical_block_size"), size)
	}
	for i := range volumes {
		v := &volumes[i]
		v.part = entries(v.number)
		v.Content, v.err = blkid.ProbeDevice(v.device)
	}
	return inheritMembership(volumes, io.NewSectionReader(f, 0, size))
}

// inheritMembership marks the partitions of a disk that is a member as a whole: their table is the array's.
func inheritMembership(volumes []volume, disk *io.SectionReader) []volume {
	if volumes[0].number == 0 {
		return volumes
	}
	// The signature at the end of the last partition may lie at the end of the disk too.
	kind, err := blkid.Member(disk)
	if kind == "" && err == nil || err == nil && slices.ContainsFunc(volumes, func(v volume) bool { return v.Kind == kind }) {
		return volumes
	}
	for i := range volumes {
		volumes[i].Kind, volumes[i].err = cmp.Or(kind, volumes[i].Kind), cmp.Or(volumes[i].err, err)
	}
	return volumes
}
