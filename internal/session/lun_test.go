package session

import (
	"fmt"
	"strings"
	"testing"

	"github.com/iscsiboot/iscsiboot/internal/iscsi/scsi"
	"github.com/iscsiboot/iscsiboot/rootpath"
)

func TestChooseLUN(t *testing.T) {
	for _, c := range []struct {
		field string
		disks []uint64 // beside a controller at LUN 0, unless that is listed
		want  string
	}{
		{"", []uint64{0, 1}, "0 "},
		{"", []uint64{3}, "3 disk: no LUN is named"},
		{"", []uint64{1, 2}, "no LUN is named and LUN 0 is no disk; name one"},
		{"", nil, "the target shows this initiator no disk"},
		{"0", []uint64{1}, "LUN 0 is a controller"},
		{"10", []uint64{16}, "16 "},
		{"10", []uint64{10, 16}, "16 warning: the LUN field is hexadecimal, so 10 is LUN 16; for LUN 10, which exists too, write a"},
		{"10", []uint64{10}, "there is no disk at LUN 10 (decimal 16); the field is hexadecimal, so for LUN 10 write a"},
		{"100", []uint64{0x4100}, "16640 "},
		{"100", []uint64{0x4100, 0x100}, "256 "},
		{"256", []uint64{0x4100}, "there is no disk at LUN 256 (decimal 598); the field is hexadecimal, so for LUN 256 write 4100"},
		{"4186-9", []uint64{0x4186}, "there is no LUN 4186-9"},
	} {
		var units []scsi.Unit
		for _, n := range c.disks {
			units = append(units, scsi.Unit{LUN: rootpath.LUNFromLinux(n)})
		}
		path, err := rootpath.Parse("iscsi::::" + c.field + ":t")
		if err != nil {
			t.Fatal(err)
		}
		unit, remark, err := chooseLUN(path, append(units, scsi.Unit{Type: 0x0c}))
		got := fmt.Sprint(unit.LUN.Linux(), " ", remark)
		if err != nil {
			got = err.Error()
		}
		if !strings.HasPrefix(got, c.want) || strings.HasSuffix(c.want, " ") && got != c.want {
			t.Errorf("field %q among %v: %s\nwant %s", c.field, c.disks, got, c.want)
		}
	}
}
