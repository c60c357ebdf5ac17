package uplink

import (
	"context"
	"fmt"
	"slices"

	"github.com/iscsiboot/iscsiboot/dhcp"
	"github.com/iscsiboot/iscsiboot/internal/network"
)

// maxAddrs bounds what a server can pile on an interface by changing its mind,
// since no address is ever removed.
const maxAddrs = 16

// apply configures the interface from a lease. Only the address is essential:
// the target may well be in reach without the rest.
func (w *worker) apply(ctx context.Context, lease *dhcp.Lease) error {
	w.set.applying.RLock()
	defer w.set.applying.RUnlock()
	if err := ctx.Err(); err != nil {
		return err
	}
	addr := lease.Addr.Addr()
	isNew := !slices.Contains(w.applied, addr)
	if isNew && len(w.applied) >= maxAddrs {
		return fmt.Errorf("DHCP has given %d different addresses, and %s is one too many; reserve one for %s", maxAddrs, addr, w.link.MAC)
	}
	warn := w.log().Infof
	if !isNew {
		warn = w.log().Debugf // it was said the first time
	}
	// First, so that a card that resets does so before any connection exists.
	if lease.MTU != 0 && lease.MTU != w.link.MTU && !w.keepMTU {
		w.keepMTU = true
		if err := network.SetMTU(w.link.Index, lease.MTU); err != nil {
			w.log().Infof("%v; keeping MTU %d, so check DHCP option 26", err, w.link.MTU)
		}
	}
	// Before the address, which must never be found without its record.
	if err := writeRecord(w.link, lease); err != nil {
		warn("%v; a later run will take the address for a static one", err)
	}
	if err := network.AddAddr(w.link.Index, lease.Addr); err != nil {
		return err
	}
	if isNew {
		w.applied = append(w.applied, addr)
	}
	if err := w.setRoutes(lease); err != nil {
		warn("%v; check DHCP options 3 and 121", err)
	}
	w.set.mu.Lock()
	w.shown.applied = lease
	w.set.mu.Unlock()
	if err := w.set.writeResolvConf(); err != nil {
		warn("%v", err)
	}
	return nil
}

// restore puts back the lease's address and routes where they are missing.
func (w *worker) restore(ctx context.Context) error {
	w.set.applying.RLock()
	defer w.set.applying.RUnlock()
	if err := ctx.Err(); err != nil {
		return err
	}
	if err := network.AddAddr(w.link.Index, w.lease.Addr); err != nil {
		return err
	}
	return w.setRoutes(w.lease)
}

// setRoutes replaces the routes of this run's earlier leases. Those of an
// earlier run's other address stay, for a root disk may depend on them.
func (w *worker) setRoutes(lease *dhcp.Lease) error {
	routes := make([]network.Route, len(lease.Routes))
	for i, r := range lease.Routes {
		routes[i] = network.Route(r)
	}
	return network.SetRoutes(w.link.Index, lease.Addr, w.applied, routes)
}
