package boot

import (
	"bytes"
	"context"
	"encoding/gob"
	"errors"
	"fmt"
	"net/netip"

	"github.com/iscsiboot/iscsiboot/internal/ipsec"
	"github.com/iscsiboot/iscsiboot/internal/network"
	"github.com/iscsiboot/iscsiboot/internal/network/uplink"
	"github.com/iscsiboot/iscsiboot/internal/session"
	"github.com/iscsiboot/iscsiboot/internal/session/records"
	"github.com/iscsiboot/iscsiboot/internal/settings"
	"github.com/iscsiboot/iscsiboot/internal/stage"
)

// supervisorState is what a supervisor knows from the boot, and no record may hold. What
// changes afterwards is in the records.
type supervisorState struct {
	Settings  *settings.Settings
	Initramfs bool
	Uplinks   []uplink.Uplink
	Jail      *ipsec.Jail
	Paths     []session.Saved
}

// saveState must come before [Disk.Supervise] can change anything.
func (d *Disk) saveState() {
	r := d.run
	d.state = &supervisorState{Settings: r.settings, Initramfs: r.initramfs, Uplinks: r.network.Uplinks(), Paths: d.set.Save()}
	for _, p := range d.state.Paths {
		for i, c := range p.Portals {
			p.Portals[i].Netdev = network.KernelName(c.Netdev)
		}
	}
	if r.ipsec != nil {
		d.state.Jail = r.ipsec.Jail()
	}
}

// MarshalBinary returns what another process needs to carry on with
// [Disk.Supervise] if this one dies. It holds secrets, and only the same build
// can read it. It may be called while Supervise runs.
func (d *Disk) MarshalBinary() ([]byte, error) {
	if d.state == nil {
		return nil, errors.New("the disk needs no supervisor")
	}
	state := *d.state
	state.Jail = state.Jail.Lend()
	var data bytes.Buffer
	err := gob.NewEncoder(&data).Encode(state)
	return data.Bytes(), err
}

// UnmarshalBinary must be called while the first process lives, and
// [Disk.Supervise] only once it has ended. The exported fields stay empty.
func (d *Disk) UnmarshalBinary(data []byte) error {
	*d = Disk{state: &supervisorState{}}
	if err := gob.NewDecoder(bytes.NewReader(data)).Decode(d.state); err != nil {
		return fmt.Errorf("reading a supervisor's state: %w", err)
	} else if d.state.Settings == nil {
		return errors.New("a supervisor's state has no settings")
	}
	d.run = &run{settings: d.state.Settings, initramfs: d.state.Initramfs}
	if d.state.Jail != nil {
		return d.state.Jail.Open()
	}
	return nil
}

// takeOver makes the paths of a supervisor that has died this one's.
func (d *Disk) takeOver(ctx context.Context) error {
	r := d.run
	if err := r.startIPsec(d.state.Jail); err != nil {
		return err
	}
	r.report = stage.Quiet(r.log)
	r.assemble(d.state.Uplinks)
	d.set = session.Restore(r.sessions, d.state.Paths, func(record *records.Record) {
		// The kernel still has the association, but nobody would renew its keys.
		if to, err := netip.ParseAddrPort(record.Address); err == nil && r.ipsec != nil && !r.network.Proxied() {
			r.ipsec.SetName(record.Initiator)
			go r.ipsec.Protect(ctx, to) //nolint:errcheck // if need be, reconnecting will see to it
		}
	})
	return nil
}
