package session

import (
	"encoding/binary"
	"fmt"
	"slices"
	"strconv"

	"github.com/iscsiboot/iscsiboot/internal/iscsi/scsi"
	"github.com/iscsiboot/iscsiboot/internal/progress"
	"github.com/iscsiboot/iscsiboot/internal/session/login"
	"github.com/iscsiboot/iscsiboot/internal/stage"
	"github.com/iscsiboot/iscsiboot/internal/stage/cause"
	"github.com/iscsiboot/iscsiboot/rootpath"
)

// flatAddressing marks a LUN in SAM's flat space, where tgt puts those from 256.
const flatAddressing = 0x4000

// findLUN looks among the reported units only: tgt answers a probe of an
// unreported number with its controller.
func findLUN(units []scsi.Unit, lun rootpath.LUN) (scsi.Unit, bool) {
	spellings := []rootpath.LUN{lun}
	if n := lun.Linux(); n < flatAddressing {
		spellings = append(spellings, rootpath.LUNFromLinux(n|flatAddressing))
	}
	for _, want := range spellings {
		if i := slices.IndexFunc(units, func(u scsi.Unit) bool { return u.LUN == want }); i >= 0 {
			return units[i], true
		}
	}
	return scsi.Unit{}, false
}

// chooseLUN picks the disk that path names. The remark, if any, is for the console.
func chooseLUN(path rootpath.Path, units []scsi.Unit) (unit scsi.Unit, remark string, err error) {
	disks := slices.DeleteFunc(slices.Clone(units), func(u scsi.Unit) bool { return !u.Type.IsDisk() })
	unit, present := findLUN(units, path.LUN)
	// dracut and Debian read the field as decimal, so people write it so.
	decimal, err := strconv.ParseUint(path.LUNField, 10, 16)
	other, otherPresent := findLUN(disks, rootpath.LUNFromLinux(decimal))
	otherPresent = otherPresent && err == nil && decimal != path.LUN.Linux()

	switch {
	case present && unit.Type.IsDisk():
		if otherPresent {
			remark = fmt.Sprintf("warning: the LUN field is hexadecimal, so %s is LUN %d; for LUN %d, which exists too, write %s",
				path.LUNField, path.LUN.Linux(), decimal, other.LUN.Short())
		}
		return unit, remark, nil
	case len(disks) == 0:
		return scsi.Unit{}, "", cause.Errorf(cause.NoDisk, "the target shows this initiator no disk; add a LUN, or map one to the initiator")
	case path.LUNField == "" && len(disks) == 1:
		return disks[0], fmt.Sprintf("disk: no LUN is named and LUN 0 is no disk, so using the only disk, LUN %s", nameLUN(disks[0].LUN)), nil
	case path.LUNField == "":
		return scsi.Unit{}, "", cause.Errorf(cause.SeveralLUNs, "no LUN is named and LUN 0 is no disk; name one in the root path, as in iscsi::::%s:%s, or give root=; the disks are %s",
			disks[0].LUN.Short(), path.Target, listLUNs(disks))
	case otherPresent:
		return scsi.Unit{}, "", cause.Errorf(cause.LUNIsDecimal, "there is no disk at LUN %s; the field is hexadecimal, so for LUN %d write %s; the disks are %s",
			nameLUN(path.LUN), decimal, other.LUN.Short(), listLUNs(disks))
	case present:
		return scsi.Unit{}, "", cause.Errorf(cause.LUNIsNoDisk, "LUN %s is a %v, not a disk; change the root path's LUN field; the disks are %s",
			nameLUN(path.LUN), unit.Type, listLUNs(disks))
	}
	return scsi.Unit{}, "", cause.Errorf(cause.LUNMissing, "there is no LUN %s; change the root path's LUN field; the disks are %s", nameLUN(path.LUN), listLUNs(disks))
}

// firmwarePath returns the path of c. u-root writes the LUN of an iBFT as a
// little-endian number, which counts if the target has no LUN as it is written.
func firmwarePath(c login.Candidate, units []scsi.Unit) rootpath.Path {
	other := rootpath.LUNFromLinux(binary.LittleEndian.Uint64(c.LUN[:]))
	if _, written := findLUN(units, c.LUN); c.Source == "ibft" && !written {
		if _, present := findLUN(units, other); present {
			c.LUN, c.LUNField = other, other.String()
		}
	}
	return c.Path
}

// nameLUN gives the root path's spelling, and the decimal number if that differs.
func nameLUN(lun rootpath.LUN) string {
	if lun.Linux() < 10 {
		return lun.Short()
	}
	return fmt.Sprintf("%s (decimal %d)", lun.Short(), lun.Linux())
}

func listLUNs(units []scsi.Unit) string {
	var names []string
	for _, u := range units {
		names = append(names, nameLUN(u.LUN))
	}
	return "LUN " + progress.List(names)
}

// pickDisk applies [chooseLUN] for a candidate. When root= names a file system
// the field is not needed, and the result may then be nil.
func (cfg *Config) pickDisk(c login.Candidate, units []scsi.Unit) (*scsi.Unit, error) {
	unit, remark, err := chooseLUN(firmwarePath(c, units), units)
	switch {
	case err == nil:
		if remark != "" {
			cfg.Report.Note("%s", remark)
		}
		return &unit, nil
	case cfg.RootIsFileSystem && slices.ContainsFunc(units, func(u scsi.Unit) bool { return u.Type.IsDisk() }):
		if c.LUNField != "" {
			cfg.Report.Note("warning: %v; going on, since root= names the file system", err)
		}
		return nil, nil
	}
	return nil, stage.Final(stage.Disk, stage.ExitKernel, "%s: %w", c.Target, err)
}
