package blkid

import (
	"fmt"
	"hash/crc32"
	"io"
	"runtime"
	"unicode/utf16"
)

const (
	gptEntrySize  = 128 // the only size that Linux accepts
	maxGPTEntries = 8192
	gptNoAuto     = 1 << 63 // Discoverable Partitions Specification
)

// MaxPartitions is the most that Linux gives a disk.
const MaxPartitions = 255

// Role is what a partition's type says about its use.
type Role int

// A partition may hold anything, is meant for the root, or never holds one.
const (
	RoleData Role = iota
	RoleRoot
	RoleNever
)

// Partition is what a partition table says about one partition.
type Partition struct {
	UUID, Label string
	Role        Role
	// Start and Size are in bytes. They are zero where there is no partition with content.
	Start, Size int64
}

// Table returns the entry of the partition that Linux gives this number.
type Table func(number int) Partition

// NoTable is that of a disk without partitions.
func NoTable(int) Partition { return Partition{} }

// ReadTable reads a GPT or an MBR. The size of the disk locates the backup GPT.
func ReadTable(disk io.ReaderAt, sectorSize, size int64) Table {
	mbr := make([]byte, 512)
	if _, err := disk.ReadAt(mbr, 0); err != nil || le.Uint16(mbr[510:]) != 0xaa55 {
		return NoTable
	}
	mbrType := func(number int) byte { return mbr[446+16*(number-1)+4] }
	for number := 1; number <= 4; number++ {
		if mbrType(number) != 0xee {
			continue
		}
		for _, offset := range []int64{sectorSize, size - sectorSize} {
			if t := readGPT(disk, sectorSize, offset); t != nil {
				return t
			}
		}
		return NoTable
	}
	extents := mbrExtents(disk, mbr, sectorSize)
	return func(number int) Partition {
		e := Partition{UUID: fmt.Sprintf("%08x-%02x", le.Uint32(mbr[440:]), number)}
		if number >= 1 && number <= len(extents) {
			e.Start, e.Size = extents[number-1].Start, extents[number-1].Size
		}
		if number >= 1 && number <= 4 {
			switch mbrType(number) {
			case 0x05, 0x0f, 0x85, 0x82, 0xea, 0xef: // extended, swap, boot loader, EFI system
				e.Role = RoleNever
			}
		}
		return e
	}
}

// mbrExtents has the four primary partitions, and then the logical ones.
func mbrExtents(disk io.ReaderAt, mbr []byte, sectorSize int64) []Partition {
	entry := func(sector []byte, i int, base int64) (p Partition, extended bool) {
		b := sector[446+16*i:]
		if b[4] == 0 || b[0]&0x7f != 0 { // the second is boot code, to Linux
			return p, false
		}
		return Partition{Start: base + int64(le.Uint32(b[8:]))*sectorSize, Size: int64(le.Uint32(b[12:])) * sectorSize}, b[4] == 0x05 || b[4] == 0x0f || b[4] == 0x85
	}
	extents, link := make([]Partition, 4), make([]byte, 512)
	for i := range 4 {
		primary, extended := entry(mbr, i, 0)
		if !extended {
			extents[i] = primary
		}
		for next, links := primary, 0; extended && links < MaxPartitions; links++ {
			if _, err := disk.ReadAt(link, next.Start); err != nil || le.Uint16(link[510:]) != 0xaa55 {
				break
			} else if logical, _ := entry(link, 0, next.Start); logical.Size > 0 {
				extents = append(extents, logical)
			}
			next, extended = entry(link, 1, primary.Start)
		}
	}
	return extents
}

// readGPT returns nil unless a whole table has its header at offset (UEFI 2.10, section 5.3).
func readGPT(disk io.ReaderAt, sectorSize, offset int64) Table {
	h := make([]byte, 512)
	if _, err := disk.ReadAt(h, offset); err != nil || string(h[:8]) != "EFI PART" {
		return nil
	}
	length, sum, count := le.Uint32(h[12:]), le.Uint32(h[16:]), le.Uint32(h[80:])
	clear(h[16:20])
	if length < 92 || length > 512 || crc32.ChecksumIEEE(h[:length]) != sum || count > maxGPTEntries || le.Uint32(h[84:]) != gptEntrySize {
		return nil
	}
	entries := make([]byte, count*gptEntrySize)
	if _, err := disk.ReadAt(entries, int64(le.Uint64(h[72:]))*sectorSize); err != nil || crc32.ChecksumIEEE(entries) != le.Uint32(h[88:]) {
		return nil
	}
	return func(number int) Partition {
		if number < 1 || number > int(count) {
			return Partition{}
		}
		b := entries[(number-1)*gptEntrySize:][:gptEntrySize]
		e := Partition{UUID: guid(b[16:]), Label: utf16String(b[56:]), Role: gptRole(guid(b))}
		if first, last := le.Uint64(b[32:]), le.Uint64(b[40:]); [16]byte(b) != [16]byte{} && first <= last && last < 1<<46 {
			e.Start, e.Size = int64(first)*sectorSize, int64(last-first+1)*sectorSize
		}
		if le.Uint64(b[48:])&gptNoAuto != 0 {
			e.Role = RoleNever
		}
		return e
	}
}

func gptRole(partitionType string) Role {
	switch partitionType {
	case rootType(runtime.GOARCH):
		return RoleRoot
	case "c12a7328-f81f-11d2-ba4b-00a0c93ec93b", // EFI system
		"21686148-6449-6e6f-744e-656564454649", // BIOS boot
		"bc13c2ff-59e6-4262-a352-b275fd6f7172", // extended boot loader
		"0657fd6d-a4ab-43c4-84e5-0933c84b4f4f": // swap
		return RoleNever
	}
	return RoleData
}

// rootType is the root partition's type in the Discoverable Partitions Specification.
func rootType(arch string) string {
	switch arch {
	case "amd64":
		return "4f68bce3-e8cd-4db1-96e7-fbcaf984b709"
	case "386":
		return "44479540-f297-41b2-9af7-d131d5f0458a"
	case "arm":
		return "69dad710-2ce4-4e3c-b16c-21a1d49abed3"
	case "arm64":
		return "b921b045-1df0-41c3-af44-4c6f280d3fae"
	case "riscv64":
		return "72ec70a6-cf74-40e6-bd49-4bda08e8f224"
	}
	return "none"
}

// guid formats a GUID, whose first three fields are little-endian.
func guid(b []byte) string {
	return fmt.Sprintf("%08x-%04x-%04x-%x-%x", le.Uint32(b), le.Uint16(b[4:]), le.Uint16(b[6:]), b[8:10], b[10:16])
}

func utf16String(b []byte) string {
	var units []uint16
	for ; len(b) >= 2 && le.Uint16(b) != 0; b = b[2:] {
		units = append(units, le.Uint16(b))
	}
	return string(utf16.Decode(units))
}
