package rootfs

import (
	"bytes"
	"encoding/binary"
	"fmt"
)

// probeSize reaches past the farthest superblock, that of btrfs.
const probeSize = 68 << 10

// Contents that are no file system, named as blkid names them.
const (
	typeSwap = "swap"
	typeLUKS = "crypto_LUKS"
	typeLVM  = "LVM2_member"
	typeRAID = "linux_raid_member"
)

var le = binary.LittleEndian

// content is what a device's superblock says. Its fields are empty if unknown.
type content struct {
	kind, uuid, label string
	member            uint64 // tells apart the devices of one btrfs
	self              string // names a member of LVM or RAID, which root= cannot
}

// probe identifies a device by its first bytes, which may be too few.
func probe(head []byte) content {
	b := make([]byte, probeSize)
	copy(b, head)
	has := func(offset int, magic string) bool { return string(b[offset:offset+len(magic)]) == magic }

	// Containers come first: they may leave an older superblock in place.
	if has(0, "LUKS\xba\xbe") {
		return content{kind: typeLUKS, uuid: cString(b[168:208])}
	}
	for _, at := range []int{0, 4096} { // metadata 1.1 and 1.2
		if has(at, "\xfc\x4e\x2b\xa9") {
			return content{kind: typeRAID, self: uuid(b[at+168:])}
		}
	}
	for sector := 0; sector < 4*512; sector += 512 {
		if has(sector, "LABELONE") && has(sector+24, "LVM2 001") {
			return content{kind: typeLVM, self: cString(b[sector+32 : sector+64])}
		}
	}
	switch {
	case has(0, "XFSB"):
		return content{kind: "xfs", uuid: uuid(b[32:]), label: cString(b[108:120])}
	case has(0, "hsqs"):
		return content{kind: "squashfs"}
	case has(1024, "\xe2\xe1\xf5\xe0"):
		return content{kind: "erofs", uuid: uuid(b[1024+48:]), label: cString(b[1024+64 : 1024+80])}
	case has(1024, "\x10\x20\xf5\xf2"):
		return content{kind: "f2fs", uuid: uuid(b[1024+108:]), label: utf16String(b[1024+124 : 1024+124+1024])}
	case has(0x10040, "_BHRfS_M"):
		sb := b[0x10000:]
		return content{kind: "btrfs", uuid: uuid(sb[0x20:]), label: cString(sb[0x12b:0x22b]), member: le.Uint64(sb[0xc9:])}
	case has(510, "\x55\xaa") && has(82, "FAT32   "):
		return probeFAT(b[67:])
	case has(510, "\x55\xaa") && has(54, "FAT1"):
		return probeFAT(b[39:])
	}
	// The magic ends the first page, whatever the size of a page was.
	for page := 4 << 10; page <= 64<<10; page *= 2 {
		if has(page-10, "SWAPSPACE2") || has(page-10, "S1SUSPEND") {
			return content{kind: typeSwap, uuid: uuid(b[1036:]), label: cString(b[1052:1068])}
		}
	}
	// Last, because two bytes of magic may occur by chance in the others.
	if has(1024+56, "\x53\xef") {
		return probeExt(b[1024:])
	}
	return content{}
}

// probeExt tells the generations apart by the features that ext3 lacks.
func probeExt(sb []byte) content {
	const (
		hasJournal   = 0x4
		journalOnly  = 0x8
		ext3Incompat = 0x2 | 0x4 | 0x10 // filetype, recover, meta_bg
		ext3ROCompat = 0x1 | 0x2 | 0x4  // sparse_super, large_file, btree_dir
	)
	compat, incompat, roCompat := le.Uint32(sb[92:]), le.Uint32(sb[96:]), le.Uint32(sb[100:])
	c := content{kind: "ext2", uuid: uuid(sb[104:]), label: cString(sb[120:136])}
	switch {
	case incompat&journalOnly != 0:
		return content{}
	case incompat&^ext3Incompat != 0 || roCompat&^ext3ROCompat != 0:
		c.kind = "ext4"
	case compat&hasJournal != 0:
		c.kind = "ext3"
	}
	return c
}

// probeFAT reads the serial number and the label that follows it.
func probeFAT(b []byte) content {
	c := content{kind: "vfat", uuid: fmt.Sprintf("%04X-%04X", le.Uint16(b[2:]), le.Uint16(b))}
	if label := cString(bytes.TrimRight(b[4:15], " ")); label != "NO NAME" {
		c.label = label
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
