package blkid

import (
	"io"
	"slices"
	"strings"
)

// A signature marks a device as a member of something that has to be put together first.
type signature struct {
	kind string
	// at is the offset of magic. A negative one counts from the end of the last whole unit of align bytes.
	at, align int64
	magic     string
}

const (
	mdMagic = "\xfc\x4e\x2b\xa9"
	promise = "Promise Technology, Inc."
)

// signatures are those that util-linux's libblkid knows. The ones near the end matter most,
// since the start of such a device looks like a file system.
func signatures() []signature {
	all := []signature{
		{TypeRAID, -64 << 10, 64 << 10, mdMagic}, // metadata 0.90, in the byte order of the host that wrote it
		{TypeRAID, -64 << 10, 64 << 10, "\xa9\x2b\x4e\xfc"},
		{TypeRAID, -8 << 10, 4 << 10, mdMagic + "\x01\x00\x00\x00"}, // 1.0
		{"ddf_raid_member", -512, 512, "\xde\x11\xde\x11"},
		{"ddf_raid_member", -257 * 512, 512, "\xde\x11\xde\x11"},
		{"isw_raid_member", -2 * 512, 512, "Intel Raid ISM Cfg Sig. "},
		{"isw_raid_member", -2 * 4096, 4096, "Intel Raid ISM Cfg Sig. "},
		{"drbd", -4096 + 60, 4096, "\x83\x74\x02\x6b"}, // 8, 8.4 while in use, and 9
		{"drbd", -4096 + 60, 4096, "\x83\x74\x02\x6c"},
		{"drbd", -4096 + 60, 4096, "\x83\x74\x02\x6d"},
		{"adaptec_raid_member", -512, 512, "\x37\xfc\x4d\x1e"},
		{"hpt45x_raid_member", -11 * 512, 512, "\xf3\x16\x78\x5a"},
		{"hpt45x_raid_member", -11 * 512, 512, "\xfd\x16\x78\x5a"},
		{"hpt37x_raid_member", 9*512 + 32, 0, "\xf0\x16\x78\x5a"},
		{"hpt37x_raid_member", 9*512 + 32, 0, "\xfd\x16\x78\x5a"},
		{"jmicron_raid_member", -512, 512, "JM"},
		{"lsi_mega_raid_member", -512, 512, "$XIDE$"},
		{"nvidia_raid_member", -2 * 512, 512, "NVIDIA"},
		{"silicon_medley_raid_member", -512 + 0x60, 512, "\x00\x00\x00\x2f"},
		{"via_raid_member", -512, 512, "\x55\xaa"},
		{"bcache", 4096 + 24, 0, "\xc6\x85\x73\xf6\x4e\x1a\x45\xca\x82\x65\xf5\x7f\x48\xba\x6d\x81"},
		{"zfs_member", 16<<10 + 20, 0, "\x00\x00\x00\x07version\x00"}, // the first pair of the label's list
		{"ceph_bluestore", 0, 0, "bluestore block device"},
		{"stratis", 512 + 4, 0, "!Stra0tis\x86\xff\x02^Arh"},
		{"stratis", 9*512 + 4, 0, "!Stra0tis\x86\xff\x02^Arh"},
		{"vdo", 0, 0, "dmvdo001"},
		{"ubi", 0, 0, "UBI#"},
		{"LVM1_member", 0, 0, "HM\x01\x00"},
		{"DM_snapshot_cow", 0, 0, "SnAp"},
		{"DM_verity_hash", 0, 0, "verity\x00\x00"},
		{"DM_integrity", 0, 0, "integrt\x00"},
		{"VMFS_volume_member", 1 << 20, 0, "\x0d\xd0\x01\xc0"},
	}
	for _, sector := range []int64{16, 63, 255, 256, 399, 591, 675, 735, 911, 951, 974, 991, 3087} {
		all = append(all, signature{"promise_fasttrack_raid_member", -sector * 512, 512, promise})
	}
	return all
}

// Member returns the kind of thing that a device is part of, by a signature that [Identify] does not see, or "".
func Member(device *io.SectionReader) (string, error) {
	sectors := map[int64][]byte{}
	for _, s := range signatures() {
		at := s.at
		if at < 0 {
			at += device.Size() / s.align * s.align
		}
		start := at &^ 511
		if at < 0 || start+512 > device.Size() {
			continue
		} else if sectors[start] == nil {
			sectors[start] = make([]byte, 512)
			if _, err := device.ReadAt(sectors[start], start); err != nil {
				return "", err
			}
		}
		if sector := sectors[start]; strings.HasPrefix(string(sector[at-start:]), s.magic) && checksOut(s.kind, sector) {
			return s.kind, nil
		}
	}
	return "", nil
}

// checksOut looks further where a file's data might have the magic by chance.
func checksOut(kind string, sector []byte) bool {
	sum := func(words int) (total uint16) {
		for i := range words {
			total += le.Uint16(sector[2*i:])
		}
		return total
	}
	switch kind {
	case "silicon_medley_raid_member":
		return sum(0x140/2) == 0
	case "adaptec_raid_member":
		return string(sector[256:260]) == "DPTM"
	case "jmicron_raid_member":
		return sum(64) <= 1
	case "via_raid_member":
		var total byte
		for _, b := range sector[:50] {
			total += b
		}
		return sector[2] <= 2 && total == sector[50]
	}
	return true
}

// IsMember reports whether a device of some kind is part of something else, and so must not be mounted.
func IsMember(kind string) bool {
	return kind == TypeLUKS || kind == TypeLVM || slices.ContainsFunc(signatures(), func(s signature) bool { return s.kind == kind })
}
