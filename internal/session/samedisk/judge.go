// Package samedisk decides whether the disk that a portal shows is the one that
// the kernel knows, and so whether I/O may go there.
package samedisk

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/iscsiboot/iscsiboot/internal/iscsi/scsi"
	"github.com/iscsiboot/iscsiboot/internal/progress"
)

// Disk is a LUN as the kernel knows it, or as a portal shows it.
type Disk struct {
	scsi.Unit
	Absent   bool
	ReadOnly bool
	// Refusal says why the portal serves it no I/O.
	Refusal string
	// Content is the identifier of the partition table or file system, if the
	// disk is [scsi.Unit.Anonymous] and has one. Read says that the portal let
	// us see, and Reserved that a reservation is why it did not.
	Content        string
	Read, Reserved bool
}

// Use is what depends on a disk.
type Use int

const (
	// Direct is a disk that is mounted, open or part of another.
	Direct Use = iota
	// Mapped is a path of dm-multipath, which knows what to do with a standby.
	Mapped
	// Named is idle, but the root path names it, so its device has been given out.
	Named
	// Unused is any other.
	Unused
)

// Case is all that the judgement rests on.
type Case struct {
	Was, Now Disk
	Use      Use
	// Rewritten says that this host may have changed the content since Was.
	Rewritten bool
	// Neighbours are the contents of the session's other disks.
	Neighbours []string
}

// Action is what must happen about a disk for the session to go on.
type Action int

const (
	// Resume is for a disk that is as it was.
	Resume Action = iota
	// Rescan resumes, and has the kernel take note of a harmless change.
	Rescan
	// Later resumes the others, and looks at this disk again until it answers.
	Later
	// Remove resumes the others once this disk's device is gone.
	Remove
	// Wait keeps all I/O from the portal, which cannot serve it at present.
	Wait
	// Ask keeps all I/O from the portal unless the administrator accepts the change.
	Ask
	// Refuse is Ask for a change under which the waiting I/O could only do harm.
	Refuse
)

// Blocks reports whether the session may not resume.
func (a Action) Blocks() bool { return a >= Wait }

// Verdict is an action and, unless that is Resume, the reason.
type Verdict struct {
	Action Action
	Reason string
}

// Judge is strictest for the use [Direct], so the real use matters only if that blocks.
func Judge(c Case) Verdict {
	v := c.compare()
	switch {
	case v.Action == Wait && c.Use == Mapped && !c.Now.Absent:
		return Verdict{}
	case v.Action == Wait && c.Use == Unused:
		v.Action = Later
	case v.Action.Blocks() && c.Use == Unused:
		v.Action = Remove
	}
	return v
}

func (c Case) compare() Verdict {
	was, now := c.Was, c.Now
	verdict := func(a Action, format string, args ...any) Verdict { return Verdict{a, fmt.Sprintf(format, args...)} }
	// A portal that serves no I/O may keep anything to itself, but not tell otherwise.
	serves := now.Refusal == ""
	switch {
	case !was.Type.IsDisk():
		return Verdict{}
	case now.Absent:
		return Verdict{Wait, "it is missing"}
	case now.Type != was.Type:
		return verdict(Refuse, "it is a %v", now.Type)
	// The waiting commands count in blocks of the old size. sd makes one up for a disk of no size.
	case was.Bytes != 0 && now.Bytes != 0 && now.BlockSize != was.BlockSize:
		return verdict(Refuse, "its block size is %d, and was %d", now.BlockSize, was.BlockSize)
	case (serves || len(now.Identifiers) > 0) && slices.ContainsFunc(was.Identifiers, func(id string) bool { return !slices.Contains(now.Identifiers, id) }):
		return verdict(Ask, "its identifiers are %q, and were %q", now.Identifiers, was.Identifiers)
	case (serves || now.Serial != "") && was.Serial != "" && now.Serial != was.Serial:
		return verdict(Ask, "its serial number is %q, and was %q", now.Serial, was.Serial)
	case !serves:
		return Verdict{Wait, "it serves no I/O: " + now.Refusal}
	case now.Bytes < was.Bytes:
		return verdict(Ask, "its size is %d bytes (%s), and was %d", now.Bytes, progress.Size(now.Bytes), was.Bytes)
	case c.foreignContent() && !now.Read:
		return verdict(Ask, "it cannot be read, and held %s", was.Content)
	case c.foreignContent():
		const nothing = "nothing known"
		return verdict(Ask, "it holds %s, and held %s", cmp.Or(now.Content, nothing), cmp.Or(was.Content, nothing))
	case now.ReadOnly && !was.ReadOnly:
		return Verdict{Ask, "it is write-protected"}
	case now.Bytes > was.Bytes:
		return verdict(Rescan, "it has grown from %s to %s", progress.Size(was.Bytes), progress.Size(now.Bytes))
	case was.ReadOnly && !now.ReadOnly && !now.Reserved:
		return Verdict{Rescan, "it is no longer write-protected"}
	}
	return Verdict{}
}

// foreignContent tells another disk from this one formatted anew.
func (c Case) foreignContent() bool {
	switch was, now := c.Was.Content, c.Now.Content; {
	case !c.Was.Anonymous() || !c.Now.Anonymous() || c.Now.Reserved || now == was:
		return false
	case now != "" && slices.Contains(c.Neighbours, now):
		return true
	default:
		// Anyone may format a disk that is idle.
		return was != "" && !c.Rewritten && (c.Use == Direct || c.Use == Mapped)
	}
}
