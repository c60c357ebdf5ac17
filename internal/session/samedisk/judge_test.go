package samedisk

import (
	"strings"
	"testing"

	"github.com/iscsiboot/iscsiboot/internal/iscsi/scsi"
)

func TestJudge(t *testing.T) {
	// The first is as tgt shows a LUN by default.
	anonymous := Disk{Read: true, Content: "ext4 UUID=mine",
		Unit: scsi.Unit{Bytes: 16 << 20, BlockSize: 512, Serial: "beaf11", Identifiers: []string{"3000000100000001", "IET     00010001"}}}
	const cdrom, neighbour = 5, "ext4 UUID=neighbour"
	type byUse [4]Action // Direct, Mapped, Named, Unused
	var (
		resume, rescan = byUse{}, byUse{Rescan, Rescan, Rescan, Rescan}
		ask, refuse    = byUse{Ask, Ask, Ask, Remove}, byUse{Refuse, Refuse, Refuse, Remove}
		askIfInUse     = byUse{Ask, Ask, Resume, Resume}
		standby        = byUse{Wait, Resume, Wait, Later}
	)
	both := func(c *Case, change func(*Disk)) { change(&c.Was); change(&c.Now) }
	for _, row := range []struct {
		name   string
		change func(*Case)
		want   byUse
		reason string
	}{
		{"unchanged", func(*Case) {}, resume, ""},
		{"a further identifier", func(c *Case) { c.Now.Identifiers = append([]string{"1"}, c.Now.Identifiers...) }, resume, ""},
		{"an identifier less", func(c *Case) { c.Now.Identifiers = c.Now.Identifiers[1:] }, ask, "identifiers"},
		{"no identifiers", func(c *Case) { c.Now.Identifiers = nil }, ask, "identifiers"},
		{"another serial number", func(c *Case) { c.Now.Serial = "beaf12" }, ask, "serial number"},
		{"a serial number at last", func(c *Case) { c.Was.Serial = "" }, resume, ""},
		{"another block size", func(c *Case) { c.Now.BlockSize = 4096 }, refuse, "block size is 4096, and was 512"},
		{"another block size outweighs all else", func(c *Case) { c.Now.BlockSize, c.Now.Serial, c.Now.Bytes = 4096, "x", 1<<30 }, refuse, "block size"},
		{"first seen without a size", func(c *Case) { c.Was.Bytes, c.Now.BlockSize = 0, 4096 }, rescan, "grown"},
		{"shrunk", func(c *Case) { c.Now.Bytes -= 512 }, ask, "its size is"},
		{"grown", func(c *Case) { c.Now.Bytes *= 2 }, rescan, "from 16 MiB to 32 MiB"},
		{"grown, and another disk", func(c *Case) { c.Now.Bytes, c.Now.Content = 1<<30, "xfs UUID=x" }, byUse{Ask, Ask, Rescan, Rescan}, "holds"},
		{"write-protected", func(c *Case) { c.Now.ReadOnly = true }, ask, "write-protected"},
		{"still write-protected", func(c *Case) { both(c, func(d *Disk) { d.ReadOnly = true }) }, resume, ""},
		{"writable again", func(c *Case) { c.Was.ReadOnly = true }, rescan, "no longer"},
		{"missing", func(c *Case) { c.Now = Disk{Absent: true} }, byUse{Wait, Wait, Wait, Later}, "missing"},
		{"standby", func(c *Case) { c.Now.Refusal, c.Now.Content, c.Now.Read = "standby", "", false }, standby, "serves no I/O: standby"},
		{"too busy to tell anything", func(c *Case) { c.Now = Disk{Refusal: "busy"} }, standby, "busy"},
		{"another disk in standby", func(c *Case) { c.Now.Refusal, c.Now.Serial = "standby", "x" }, ask, "serial number"},
		{"now a CD", func(c *Case) { c.Now.Type = cdrom }, refuse, "cdrom"},
		{"a CD all along", func(c *Case) { both(c, func(d *Disk) { d.Type = cdrom }); c.Now.Bytes = 0 }, resume, ""},
		{"a CD that is gone", func(c *Case) { c.Was.Type, c.Now = cdrom, Disk{Absent: true} }, resume, ""},

		{"other content", func(c *Case) { c.Now.Content = "ext4 UUID=x" }, askIfInUse, "holds ext4 UUID=x, and held ext4 UUID=mine"},
		{"blank", func(c *Case) { c.Now.Content = "" }, askIfInUse, "holds nothing known"},
		{"unreadable", func(c *Case) { c.Now.Content, c.Now.Read = "", false }, askIfInUse, "cannot be read"},
		{"reserved", func(c *Case) { c.Now.Content, c.Now.Read, c.Now.Reserved = "", false, true }, resume, ""},
		{"formatted for the first time", func(c *Case) { c.Was.Content = "" }, resume, ""},
		{"being formatted", func(c *Case) { c.Rewritten, c.Now.Content = true, "" }, resume, ""},
		{"just formatted", func(c *Case) { c.Rewritten, c.Now.Content = true, "xfs UUID=x" }, resume, ""},
		{"exchanged", func(c *Case) { c.Now.Content = neighbour }, ask, neighbour},
		{"exchanged while being written", func(c *Case) { c.Rewritten, c.Now.Content = true, neighbour }, ask, neighbour},
		{"a raw disk exchanged", func(c *Case) { c.Was.Content, c.Now.Content = "", neighbour }, ask, neighbour},
		{"a clone of its neighbour all along", func(c *Case) { both(c, func(d *Disk) { d.Content = neighbour }) }, resume, ""},
		{"its serial number is proof", func(c *Case) { both(c, func(d *Disk) { d.Serial = "5f3a" }); c.Now.Content = "" }, resume, ""},
		{"its identifier is proof", func(c *Case) { both(c, func(d *Disk) { d.Identifiers = []string{"mine"} }); c.Now.Content = "" }, resume, ""},
		{"LIO without a serial number", func(c *Case) { both(c, func(d *Disk) { d.Serial = "" }); c.Now.Content = "" }, askIfInUse, "holds"},
		{"istgt's default", func(c *Case) { both(c, func(d *Disk) { d.Serial = "10000001" }); c.Now.Content = "" }, askIfInUse, "holds"},
	} {
		c := Case{Was: anonymous, Now: anonymous, Neighbours: []string{"", neighbour}}
		row.change(&c)
		var got byUse
		for c.Use = range Unused + 1 {
			got[c.Use] = Judge(c).Action
		}
		if c.Use = Direct; got != row.want || !strings.Contains(Judge(c).Reason, row.reason) {
			t.Errorf("%s: %v, %q; want %v, %q", row.name, got, Judge(c).Reason, row.want, row.reason)
		}
	}
}
