package blkid

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/iscsiboot/iscsiboot/internal/progress"
)

// Identify names what lies on a disk, by the identifier of its partition table
// or else its file system, as in "ext4 UUID=0f3c5a1e-…". It returns "" if
// there is none. No ordinary use of a disk changes the result.
func Identify(head []byte, sectorSize int) string {
	b := make([]byte, HeadSize)
	copy(b, head)
	if sectorSize > 0 && sectorSize < len(b)-512 && string(b[sectorSize:][:8]) == "EFI PART" {
		return "gpt PTUUID=" + guid(b[sectorSize+56:])
	}
	c := probe(b)
	// The boot sector of FAT ends as an MBR does, and has code where that has partitions.
	partitioned := slices.ContainsFunc([]int{0, 1, 2, 3}, func(i int) bool { return b[446+16*i+4] != 0 })
	if signature := le.Uint32(b[440:]); le.Uint16(b[510:]) == 0xaa55 && c.Kind != "vfat" && partitioned && signature != 0 {
		return fmt.Sprintf("dos PTUUID=%08x", signature)
	}
	id := cmp.Or(c.self, c.UUID)
	if id == "" {
		return ""
	} else if c.Kind == "ext2" || c.Kind == "ext3" {
		c.Kind = "ext4" // the driver may turn on a feature, and so change the generation
	}
	if c.Member != 0 {
		id += fmt.Sprint(" device ", c.Member)
	}
	return progress.Plain(c.Kind + " UUID=" + id)
}
