package samedisk

import (
	"context"

	"github.com/iscsiboot/iscsiboot/internal/iscsi/scsi"
	"github.com/iscsiboot/iscsiboot/internal/linux/blkid"
	"github.com/iscsiboot/iscsiboot/rootpath"
)

// Look asks a portal about one LUN, which the target must have reported. The
// error is for a connection that failed, and never for what the target said.
func Look(ctx context.Context, r scsi.Reader, lun rootpath.LUN) (Disk, error) {
	u, present, err := scsi.Describe(ctx, r, lun)
	if err != nil || !present || !u.Type.IsDisk() {
		return Disk{Unit: u, Absent: !present}, err
	}
	return Try(ctx, r, u)
}

// Try is [Look] for a disk that has been described already.
func Try(ctx context.Context, r scsi.Reader, u scsi.Unit) (Disk, error) {
	length := 1
	if u.Anonymous() {
		length = blkid.HeadSize
	}
	s, err := scsi.Try(ctx, r, u, length)
	d := Disk{Unit: u, Refusal: s.Refusal, ReadOnly: s.ReadOnly, Reserved: s.Reserved, Read: s.Head != nil}
	if u.Anonymous() {
		d.Content = blkid.Identify(s.Head, int(u.BlockSize))
	}
	return d, err
}
