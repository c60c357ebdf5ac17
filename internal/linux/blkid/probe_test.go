package blkid

import (
	"bytes"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"github.com/iscsiboot/iscsiboot/internal/lab"
	"github.com/iscsiboot/iscsiboot/internal/progress"
)

func emptyDisk(t testing.TB, size int64) string {
	disk := filepath.Join(t.TempDir(), "disk")
	if err := os.WriteFile(disk, nil, 0o600); err != nil {
		t.Fatal(err)
	}
	if err := os.Truncate(disk, size); err != nil {
		t.Fatal(err)
	}
	return disk
}

// shell runs a script in which $1 is the disk and $2 an empty directory.
func shell(t testing.TB, script, disk string) string {
	t.Helper()
	var stderr strings.Builder
	cmd := exec.Command("sh", "-ec", script, "sh", disk, t.TempDir())
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%s: %v\n%s", script, err, &stderr)
	}
	return string(out)
}

func TestProbeAgreesWithBlkid(t *testing.T) {
	lab.Need(t, "blkid", "util-linux")
	for _, c := range []struct{ kind, debian, script string }{
		{"ext2", "e2fsprogs", `mkfs.ext2 -L two $1 4M`},
		{"ext3", "e2fsprogs", `mkfs.ext3 -L three $1 8M`},
		{"ext4", "e2fsprogs", `mkfs.ext4 -L 'sixteen bytes ok' $1 8M`},
		{"xfs", "xfsprogs", `mkfs.xfs -s size=4096 -L twelve_bytes $1`},
		{"btrfs", "btrfs-progs", `mkfs.btrfs -L 'räum' $1`},
		{"f2fs", "f2fs-tools", `mkfs.f2fs -l flash $1`},
		{"erofs", "erofs-utils", `mkfs.erofs $1 $2`},
		{"squashfs", "squashfs-tools", `mksquashfs $2 $1 -noappend`},
		{"vfat", "dosfstools", `mkfs.vfat -F 32 -n ESP $1`},
		{"vfat", "dosfstools", `mkfs.vfat -F 16 $1`},
		{TypeSwap, "util-linux", `mkswap -L swap $1`},
		{TypeSwap, "util-linux", `mkswap -p 65536 $1`},
		{TypeLUKS, "cryptsetup-bin", `cryptsetup luksFormat -q --type luks1 --pbkdf-force-iterations 1000 --key-file /dev/zero --keyfile-size 32 $1`},
	} {
		t.Run(c.kind, func(t *testing.T) {
			lab.Need(t, strings.Fields(c.script)[0], c.debian)
			disk := emptyDisk(t, 300<<20)
			shell(t, c.script, disk)
			tag := func(name string) string {
				return strings.TrimSuffix(shell(t, "blkid -p -o value -s "+name+" $1", disk), "\n")
			}
			got, err := ProbeDevice(disk)
			got.Member = 0
			if want := (Content{Kind: tag("TYPE"), UUID: tag("UUID"), Label: tag("LABEL")}); err != nil || got != want || got.Kind != c.kind {
				t.Errorf("got %+v, %v; blkid says %+v", got, err, want)
			}
			head := shell(t, fmt.Sprintf("head -c %d $1", HeadSize), disk)
			if id := Identify([]byte(head), 512); !strings.Contains(id, got.UUID) || id == "" != (got.UUID == "") {
				t.Errorf("it is identified as %q, and has the UUID %q", id, got.UUID)
			}
		})
	}
}

// LVM and mdadm write only to block devices, so these have just their signatures.
func TestProbeContainers(t *testing.T) {
	lvm, raid := make([]byte, 1024), make([]byte, 8192)
	copy(lvm[512:], "LABELONE\x01\x00\x00\x00\x00\x00\x00\x00crc.\x20\x00\x00\x00LVM2 001")
	le.PutUint32(raid[4096:], 0xa92b4efc)
	for want, head := range map[string][]byte{TypeLVM: lvm, TypeRAID: raid, "": nil} {
		if got := probe(head).Kind; got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}

func TestIdentify(t *testing.T) {
	lvm, raid := make([]byte, 1024), make([]byte, 8192)
	copy(lvm[512:], "LABELONE\x01\x00\x00\x00\x00\x00\x00\x00crc.\x20\x00\x00\x00LVM2 001pv\nid")
	le.PutUint32(raid[4096:], 0xa92b4efc)
	raid[4096+168] = 0xab
	const guid = "0f3c5a1e-7b42-4d19-9a60-5c8e2d7b1f04"
	for _, c := range []struct {
		head       []byte
		sectorSize int
		want       string
	}{
		{partitioned(t, 512, "label: gpt\nlabel-id: "+guid+"\n,1M\n"), 512, "gpt PTUUID=" + guid},
		{partitioned(t, 512, "label: dos\nlabel-id: 0x1234abcd\n,1M\n"), 512, "dos PTUUID=1234abcd"},
		{lvm, 512, `LVM2_member UUID=pv\nid`},
		{raid, 4096, "linux_raid_member UUID=ab000000-0000-0000-0000-000000000000"},
		{nil, 512, ""},
		{nil, 1 << 30, ""},
		{nil, -1, ""},
	} {
		if got := Identify(c.head, c.sectorSize); got != c.want {
			t.Errorf("got %q, want %q", got, c.want)
		}
	}
}

// partitioned makes a disk with a real tool: sfdisk, or fdisk for large sectors.
func partitioned(t testing.TB, sectorSize int64, script string) []byte {
	lab.Need(t, "sfdisk", "fdisk")
	disk := emptyDisk(t, 8<<20)
	shell(t, fmt.Sprintf(`printf '%s' >$2/script; printf 'I\n%%s\nw\n' $2/script | fdisk -b %d $1`, script, sectorSize), disk)
	data, err := os.ReadFile(disk)
	if err != nil {
		t.Fatal(err)
	}
	return data
}

var gptScript = `label: gpt\n,1M,U\n,1M,S\nsize=1M,type=` + rootType(runtime.GOARCH) +
	`,uuid=01234567-89ab-cdef-0123-456789abcdef,name="my räum"\n,1M,L\nsize=1M,attrs="GUID:63"\n`

func TestGPT(t *testing.T) {
	for _, sectorSize := range []int64{512, 4096} {
		disk := partitioned(t, sectorSize, gptScript)
		for _, state := range []string{"whole", "with only its backup"} {
			entries := ReadTable(bytes.NewReader(disk), sectorSize, int64(len(disk)))
			if got, want := entries(3), (Partition{"01234567-89ab-cdef-0123-456789abcdef", "my räum", RoleRoot, 3 << 20, 1 << 20}); got != want {
				t.Errorf("%d-byte sectors, %s: got %+v, want %+v", sectorSize, state, got, want)
			}
			for number, want := range map[int]Role{1: RoleNever, 2: RoleNever, 4: RoleData, 5: RoleNever} {
				if got := entries(number).Role; got != want {
					t.Errorf("%d-byte sectors, %s: partition %d has role %d, want %d", sectorSize, state, number, got, want)
				}
			}
			disk[2*sectorSize+2*gptEntrySize+16]++
		}
	}
}

func TestRootTypeIsTheOneSfdiskKnows(t *testing.T) {
	lab.Need(t, "sfdisk", "fdisk")
	types := strings.ToLower(shell(t, "LC_ALL=C sfdisk --label gpt --list-types", ""))
	for arch, name := range map[string]string{"amd64": "x86-64", "386": "x86", "arm": "arm", "arm64": "arm-64", "riscv64": "risc-v-64"} {
		if !strings.Contains(types, rootType(arch)+"  linux root ("+name+")") {
			t.Errorf("sfdisk does not know %s as the root of %s", rootType(arch), arch)
		}
	}
}

func TestMBR(t *testing.T) {
	lab.Need(t, "sfdisk", "fdisk")
	disk := emptyDisk(t, 8<<20)
	var dump struct{ PartitionTable struct{ ID string } }
	if err := json.Unmarshal([]byte(shell(t, `printf ',1M,U\n,1M,L\n,,Ex\n,1M,L\n' | sfdisk -q $1; sfdisk -J $1`, disk)), &dump); err != nil {
		t.Fatal(err)
	}
	data, err := os.ReadFile(disk)
	if err != nil {
		t.Fatal(err)
	}
	entries := ReadTable(bytes.NewReader(data), 512, int64(len(data)))
	for number, want := range map[int]Partition{1: {"", "", RoleNever, 1 << 20, 1 << 20}, 2: {"", "", RoleData, 2 << 20, 1 << 20},
		3: {Role: RoleNever}, 5: {"", "", RoleData, 4 << 20, 1 << 20}} {
		want.UUID = fmt.Sprintf("%s-0%d", dump.PartitionTable.ID[2:], number)
		if got := entries(number); got != want {
			t.Errorf("partition %d: got %+v, want %+v", number, got, want)
		}
	}
}

func FuzzProbe(f *testing.F) {
	for offset, magic := range map[uint32]string{0: "XFSB", 1080: "\x53\xef", 1024: "\x10\x20\xf5\xf2", 0x10040: "_BHRfS_M", 4086: "SWAPSPACE2"} {
		f.Add(offset, []byte(magic+"and more"))
	}
	f.Fuzz(func(t *testing.T, offset uint32, data []byte) {
		head := append(make([]byte, offset%HeadSize), data...)
		c := probe(head)
		if id := Identify(head, int(offset)); id != progress.Plain(id) {
			t.Errorf("identified as %q", id)
		}
		if c.Kind == "" && c != (Content{}) || strings.Contains(c.Label, "\x00") {
			t.Errorf("got %+v", c)
		}
	})
}

func FuzzTable(f *testing.F) {
	f.Add(partitioned(f, 512, "table-length: 8\\n"+gptScript)[:2048], 3)
	f.Add(partitioned(f, 512, `label: dos\n,1M,L\n`)[:512], 1)
	f.Fuzz(func(t *testing.T, disk []byte, number int) {
		if e := ReadTable(bytes.NewReader(disk), 512, int64(len(disk)))(number); len([]rune(e.Label)) > 36 {
			t.Errorf("got %+v", e)
		}
	})
}
