package blkid

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"testing"
)

// The makers of these formats are firmware, so blkid is shown each signature over an ext4.
// TestMembersAreNeverMounted has those that a real tool can make.
func TestSignaturesAreBlkids(t *testing.T) {
	const size = 8<<20 + 3*512
	for _, s := range signatures() {
		// blkid wants more of these than their magic.
		if slices.Contains([]string{TypeRAID, "ddf_raid_member", "bcache", "zfs_member", "stratis", "drbd", "DM_verity_hash", "DM_integrity"}, s.kind) || s.align == 4096 {
			continue
		}
		disk, sector, at := emptyDisk(t, size), make([]byte, 512), s.at
		if at < 0 {
			at += size
		}
		copy(sector[at%512:], s.magic)
		switch s.kind {
		case "adaptec_raid_member":
			copy(sector[256:], "DPTM")
		case "via_raid_member":
			sector[50] = 0xff
		case "silicon_medley_raid_member":
			le.PutUint16(sector[0x13e:], 0x10000-0x2f00)
		case "jmicron_raid_member":
			le.PutUint16(sector[4:], 0x10000-('J'|'M'<<8))
		}
		if s.at < 0 {
			shell(t, "mkfs.ext4 -q $1 4M", disk)
		}
		f, err := os.OpenFile(disk, os.O_WRONLY, 0)
		if err == nil {
			_, err = f.WriteAt(sector, at&^511)
			err = errors.Join(err, f.Close())
		}
		got, probeErr := ProbeDevice(disk)
		if want := strings.TrimSpace(shell(t, "blkid -p -o value -s TYPE $1 || true", disk)); err != nil || probeErr != nil || got.Kind != want || !IsMember(want) {
			t.Errorf("%s at %d: got %q, and blkid says %q (%v, %v)", s.kind, s.at, got.Kind, want, err, probeErr)
		}
	}
}

func TestAFilesDataIsNoSignature(t *testing.T) {
	random := rand.NewChaCha8([32]byte{})
	disk := make([]byte, 4096)
	for range 2000 {
		_, _ = random.Read(disk)
		for _, weak := range []string{"JM", "\x55\xaa"} {
			copy(disk[len(disk)-512:], weak)
			disk[len(disk)-512+2] |= 4 // no version of VIA's
			if kind, err := Member(io.NewSectionReader(bytes.NewReader(disk), 0, int64(len(disk)))); kind != "" || err != nil {
				t.Fatalf("got %q, %v", kind, err)
			}
		}
	}
}
