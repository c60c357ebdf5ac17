package boot

import (
	"bytes"
	"context"
	"encoding/gob"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/iscsiboot/iscsiboot/internal/ipsec"
	"github.com/iscsiboot/iscsiboot/internal/sessions"
	"github.com/iscsiboot/iscsiboot/internal/settings"
	"github.com/iscsiboot/iscsiboot/internal/uplink"
	"github.com/iscsiboot/iscsiboot/rootpath"
)

// legacy is what a supervisor knows from the boot, and no record may hold. What
// changes afterwards is in the records.
type legacy struct {
	Settings  *settings.Settings
	Initramfs bool
	Uplinks   []uplink.Uplink
	Jail      *ipsec.Jail
	Paths     []legacyPath
}

type legacyPath struct {
	Record  string
	Portals []Candidate
	LUN     *rootpath.LUN
}

// bequeath must come before [Disk.Supervise] can change anything.
func (d *Disk) bequeath() {
	r := d.run
	d.will = &legacy{Settings: r.settings, Initramfs: r.initramfs, Uplinks: r.bootUplinks()}
	for _, p := range d.paths {
		left := legacyPath{Record: p.record.File(), Portals: slices.Clone(p.portals), LUN: p.kept.LUN}
		for i, c := range left.Portals {
			if r.uplinks != nil && c.Netdev != "" {
				left.Portals[i].Netdev = r.uplinks.KernelName(c.Netdev)
			}
		}
		d.will.Paths = append(d.will.Paths, left)
	}
	if r.ipsec != nil {
		d.will.Jail = r.ipsec.Jail()
	}
}

// MarshalBinary returns what another process needs to carry on with
// [Disk.Supervise] if this one dies. It holds secrets, and only the same build
// can read it. It may be called while Supervise runs.
func (d *Disk) MarshalBinary() ([]byte, error) {
	if d.will == nil {
		return nil, errors.New("the disk needs no supervisor")
	}
	will := *d.will
	will.Jail = will.Jail.Lend()
	var data bytes.Buffer
	err := gob.NewEncoder(&data).Encode(will)
	return data.Bytes(), err
}

// UnmarshalBinary must be called while the first process lives, and
// [Disk.Supervise] only once it has ended. The exported fields stay empty.
func (d *Disk) UnmarshalBinary(data []byte) error {
	*d = Disk{will: &legacy{}}
	if err := gob.NewDecoder(bytes.NewReader(data)).Decode(d.will); err != nil {
		return fmt.Errorf("reading a supervisor's state: %w", err)
	} else if d.will.Settings == nil {
		return errors.New("a supervisor's state has no settings")
	}
	d.run, d.heir = &run{settings: d.will.Settings, initramfs: d.will.Initramfs, pastUplinks: d.will.Uplinks}, true
	if d.will.Jail != nil {
		return d.will.Jail.Open()
	}
	return nil
}

// takeOver makes the paths of a supervisor that has died this one's.
func (d *Disk) takeOver(ctx context.Context) error {
	r := d.run
	r.applyPolicy()
	if err := r.startIPsec(d.will.Jail); err != nil {
		return err
	}
	for _, left := range d.will.Paths {
		record, err := sessions.Open(left.Record)
		if err != nil {
			continue // it was detached
		}
		p := r.inherit(record, left.Portals)
		p.kept.LUN = left.LUN
		if len(d.paths) > 0 && d.paths[0].record.Session != 0 {
			p.first = d.paths[0]
		}
		if last, err := rootpath.ParsePortal(record.Address); err == nil { // it may have moved since the boot
			p.prefer(p.portals[0], last)
		}
		// The kernel still has the association, but nobody would renew its keys.
		if to, err := netip.ParseAddrPort(record.Address); err == nil && r.ipsec != nil && !r.proxied() {
			r.ipsec.SetName(record.Initiator)
			go r.ipsec.Protect(ctx, to) //nolint:errcheck // if need be, reconnecting will see to it
		}
		d.paths = append(d.paths, p)
	}
	d.heir = false
	return nil
}
