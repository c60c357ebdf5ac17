package rootfs

import (
	"fmt"
	"io"

	"github.com/iscsiboot/iscsiboot/internal/iscsi/scsi"
	"github.com/iscsiboot/iscsiboot/internal/linux/blkid"
	"github.com/iscsiboot/iscsiboot/rootpath"
)

// The verdicts of [Foresee].
const (
	Found   = "found"
	Local   = "local"
	Missing = "missing"
	Unknown = "unknown"
)

// LUN is a disk that the kernel has not been given.
type LUN struct {
	scsi.Unit
	Portal rootpath.Portal
	Target rootpath.Name
	Data   *io.SectionReader
	// Named says that the root path names it.
	Named bool
}

func (l LUN) name() string { return "LUN " + l.LUN.Short() }

func (l LUN) volumes() (volumes []volume) {
	whole := volume{device: l.name(), disk: l.name(), links: udevLinks(l.Portal, l.Target, l.Unit)}
	table := blkid.ReadTable(l.Data, int64(l.BlockSize), l.Data.Size())
	for number := 1; number <= blkid.MaxPartitions; number++ {
		v := whole
		if v.part = table(number); v.part.Size > 0 && v.part.Start < l.Data.Size() {
			v.device, v.number = fmt.Sprintf("partition %d of %s", number, v.disk), number
			v.Content, v.err = blkid.Probe(io.NewSectionReader(l.Data, v.part.Start, min(v.part.Size, l.Data.Size()-v.part.Start)))
			volumes = append(volumes, v)
		}
	}
	if volumes == nil {
		whole.Content, whole.err = blkid.Probe(l.Data)
		return []volume{whole}
	}
	return inheritMembership(volumes, l.Data)
}

// Foresee says whether a boot would find its root among luns, and where or why not.
// root is as for [Config]. Nothing is mounted, so init is not looked for.
func Foresee(root string, luns []LUN) (verdict, detail string) {
	var seen []volume
	var named string
	for _, l := range luns {
		if l.Named {
			named = l.name()
		}
		if l.Named || root != "" {
			seen = append(seen, l.volumes()...)
		}
	}
	if root == "" {
		return foreseeChoice(seen, named)
	}
	s, err := parseSpec(root)
	var found *volume
	if err == nil {
		if found, err = s.pick(seen, named); err != nil {
			return Missing, err.Error()
		}
	}
	holders := filter(seen, func(v volume) bool { return v.container() || v.err != nil })
	switch {
	case found != nil && found.container():
		return Unknown, "it may lie within " + found.String()
	case found != nil && found.unusable() != nil:
		return Missing, found.String() + " is no file system"
	case found != nil:
		return Found, found.String()
	case IsLocal(root):
		return Local, "it is on a local disk; the target has " + describe(seen)
	case len(holders) > 0:
		return Unknown, "it may lie within " + describe(holders)
	case err != nil || s.tag == "":
		return Unknown, "only the boot gives that name a meaning, so prefer root=UUID=; the target has " + describe(seen)
	}
	return Missing, "the target has " + describe(seen)
}

func foreseeChoice(seen []volume, lun string) (verdict, detail string) {
	if unread := filter(seen, func(v volume) bool { return v.err != nil }); len(unread) > 0 {
		return Unknown, describe(unread)
	}
	several := false
	v, err := Config{LUN: lun}.choose(seen, func(volume) error { several = true; return nil })
	switch {
	case several:
		return Unknown, "the boot takes the one that has an init, of " + describe(seen)
	case err != nil:
		return Missing, err.Error()
	case v.Kind == "" || v.unusable() != nil:
		return Missing, v.String() + " is no file system to mount"
	}
	return Found, v.String()
}
