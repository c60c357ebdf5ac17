package scsi

import (
	"context"
	"strconv"
	"strings"
	"testing"

	"github.com/iscsiboot/iscsiboot/rootpath"
)

// canned answers each command with the same bytes, or with them as sense data.
type canned []byte

func (c canned) Read(_ context.Context, lun rootpath.LUN, _ CDB, length int) ([]byte, error) {
	if lun[1] == 0xee {
		return nil, Outcome(2, c)
	}
	return c[:min(len(c), length):min(len(c), length)], nil
}

func FuzzUnits(f *testing.F) {
	f.Add([]byte("\x00\x00\x00\x10\x00\x00\x02\x00\x00\x01\x00\x00\x00\x00\x00\x00\x00\xee\x00\x00\x00\x00\x00\x00"))
	f.Add([]byte("\x00\x83\x00\x0c\x01\x03\x00\x08\x60\x01\x02\x03\x04\x05\x06\x07"))
	f.Fuzz(func(t *testing.T, answer []byte) {
		units, _ := Units(t.Context(), canned(answer))
		if u, present, _ := Describe(t.Context(), canned(answer), rootpath.LUN{}); present {
			units = append(units, u)
		}
		for _, u := range units {
			if s, _ := Try(t.Context(), canned(answer), u, 4096); len(s.Head) > 4096+64<<10 {
				t.Fatalf("%d bytes were read of %+v", len(s.Head), u)
			}
			if strings.ContainsFunc(u.Vendor+u.Model+u.Serial, func(r rune) bool { return !strconv.IsPrint(r) }) {
				t.Fatalf("control characters in %+v", u)
			}
		}
	})
}
