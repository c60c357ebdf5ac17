// Package blkid tells what lies on a block device, from its superblock and its
// partition table, and names that as blkid(8) does.
package blkid

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
)

// HeadSize is how much of a disk is looked at. It reaches past the farthest
// superblock, that of btrfs.
const HeadSize = 68 << 10

// Contents that are no file system, named as blkid names them.
const (
	TypeSwap = "swap"
	TypeLUKS = "crypto_LUKS"
	TypeLVM  = "LVM2_member"
	TypeRAID = "linux_raid_member"
)

var le = binary.LittleEndian

// Content is what a device's superblock says. Its fields are empty if unknown.
type Content struct {
	Kind, UUID, Label string
	Member            uint64 // tells apart the devices of one btrfs
	self              string // names a member of LVM or RAID, which root= cannot
}

// ProbeDevice reads the superblock of a block device.
func ProbeDevice(device string) (Content, error) {
	f, err := os.Open(device)
	if err != nil {
		return Content{}, errors.Unwrap(err)
	}
	defer f.Close()
	size, err := f.Seek(0, io.SeekEnd)
	var c Content
	if err == nil {
		c, err = Probe(io.NewSectionReader(f, 0, size))
	}
	return c, errors.Unwrap(err) // the caller names the device
}

// Probe reads the superblock of a disk or a partition.
func Probe(device *io.SectionReader) (Content, error) {
	head := make([]byte, HeadSize)
	n, err := device.ReadAt(head, 0)
	if err != nil && !errors.Is(err, io.EOF) {
		return Content{}, err
	}
	c := probe(head[:n])
	// The file system's names stay, so that a root= with one is refused and not awaited.
	member, err := Member(device)
	c.Kind = cmp.Or(member, c.Kind)
	return c, err
}

// probe identifies a device by its first bytes, which may be too few.
func probe(head []byte) Content {
	b := make([]byte, HeadSize)
	copy(b, head)
	has := func(offset int, magic string) bool { return string(b[offset:offset+len(magic)]) == magic }

	// Containers come first: they may leave an older superblock in place.
	if has(0, "LUKS\xba\xbe") {
		return Content{Kind: TypeLUKS, UUID: cString(b[168:208])}
	}
	for _, at := range []int{0, 4096} { // metadata 1.1 and 1.2
		if has(at, "\xfc\x4e\x2b\xa9") {
			return Content{Kind: TypeRAID, self: uuid(b[at+168:])}
		}
	}
	for sector := 0; sector < 4*512; sector += 512 {
		if has(sector, "LABELONE") && has(sector+24, "LVM2 001") {
			return Content{Kind: TypeLVM, self: cString(b[sector+32 : sector+64])}
		}
	}
	switch {
	case has(0, "XFSB"):
		return Content{Kind: "xfs", UUID: uuid(b[32:]), Label: cString(b[108:120])}
	case has(0, "hsqs"):
		return Content{Kind: "squashfs"}
	case has(1024, "\xe2\xe1\xf5\xe0"):
		return Content{Kind: "erofs", UUID: uuid(b[1024+48:]), Label: cString(b[1024+64 : 1024+80])}
	case has(1024, "\x10\x20\xf5\xf2"):
		return Content{Kind: "f2fs", UUID: uuid(b[1024+108:]), Label: utf16String(b[1024+124 : 1024+124+1024])}
	case has(0x10040, "_BHRfS_M"):
		sb := b[0x10000:]
		return Content{Kind: "btrfs", UUID: uuid(sb[0x20:]), Label: cString(sb[0x12b:0x22b]), Member: le.Uint64(sb[0xc9:])}
	case has(510, "\x55\xaa") && has(82, "FAT32   "):
		return probeFAT(b[67:])
	case has(510, "\x55\xaa") && has(54, "FAT1"):
		return probeFAT(b[39:])
	}
	// The magic ends the first page, whatever the size of a page was.
	for page := 4 << 10; page <= 64<<10; page *= 2 {
		if has(page-10, "SWAPSPACE2") || has(page-10, "S1SUSPEND") {
			return Content{Kind: TypeSwap, UUID: uuid(b[1036:]), Label: cString(b[1052:1068])}
		}
	}
	// Last, because two bytes of magic may occur by chance in the others.
	if has(1024+56, "\x53\xef") {
		return probeExt(b[1024:])
	}
	return Content{}
}

// probeExt tells the generations apart by the features that ext3 lacks.
func probeExt(sb []byte) Content {
	const (
		hasJournal   = 0x4
		journalOnly  = 0x8
		ext3Incompat = 0x2 | 0x4 | 0x10 // filetype, recover, meta_bg
		ext3ROCompat = 0x1 | 0x2 | 0x4  // sparse_super, large_file, btree_dir
	)
	compat, incompat, roCompat := le.Uint32(sb[92:]), le.Uint32(sb[96:]), le.Uint32(sb[100:])
	c := Content{Kind: "ext2", UUID: uuid(sb[104:]), Label: cString(sb[120:136])}
	switch {
	case incompat&journalOnly != 0:
		return Content{}
	case incompat&^ext3Incompat != 0 || roCompat&^ext3ROCompat != 0:
		c.Kind = "ext4"
	case compat&hasJournal != 0:
		c.Kind = "ext3"
	}
	return c
}

// probeFAT reads the serial number and the label that follows it.
func probeFAT(b []byte) Content {
	c := Content{Kind: "vfat", UUID: fmt.Sprintf("%04X-%04X", le.Uint16(b[2:]), le.Uint16(b))}
	if label := cString(bytes.TrimRight(b[4:15], " ")); label != "NO NAME" {
		c.Label = label
	}
	return c
}

func cString(b []byte) string {
	b, _, _ = bytes.Cut(b, []byte{0})
	return string(b)
}

func uuid(b []byte) string {
	if [16]byte(b) == [16]byte{} {
		return ""
	}
	return fmt.Sprintf("%x-%x-%x-%x-%x", b[:4], b[4:6], b[6:8], b[8:10], b[10:16])
}
