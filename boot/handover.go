package boot

import (
	"context"
	"errors"
	"net/netip"
	"slices"

	"github.com/iscsiboot/iscsiboot/internal/handover"
	"github.com/iscsiboot/iscsiboot/internal/network"
	"github.com/iscsiboot/iscsiboot/internal/progress"
	"github.com/iscsiboot/iscsiboot/internal/shutdown"
	"github.com/iscsiboot/iscsiboot/internal/uplink"
)

// handOver leaves the network to the real system. It does nothing on a running one.
func (a *attacher) handOver(ctx context.Context, resolution *Resolution) {
	if !a.initramfs {
		return
	}
	if len(a.disk.paths) > 0 && a.settings.Supervise {
		if err := shutdown.TellSystemd(); err != nil {
			a.log.Infof("warning: %v; systemd may hang if it shuts down while the target is away", err)
		}
	}
	if a.uplinks == nil {
		a.protect(nil, a.disk.Sessions...)
		return
	}
	a.uplinks.Close() // no lease may arrive afterwards
	kept := a.protect(a.uplinks, a.disk.Sessions...)
	// Which way leads to a path that is not up, or to a host name, is not known.
	unsure := kept == nil || slices.ContainsFunc(a.disk.paths, func(p *path) bool { return p.record.Session == 0 })
	if len(resolution.Candidates) > 1 {
		for _, c := range resolution.Candidates {
			if _, err := netip.ParseAddr(c.Host); err != nil {
				unsure = true
			} else if link := interfaceTo(ctx, nil, c.Portal); link != nil {
				kept = append(kept, link.Index)
			}
		}
	}
	left, err := a.uplinks.Release(func(link *network.Link) bool { return unsure || slices.Contains(kept, link.Index) })
	if err = errors.Join(err, handover.KeepNames("/run", left)); err != nil {
		a.log.Infof("warning: network: %v; the real system may be unable to manage an interface", err)
	}
}

// protect tells the real system to keep the interfaces that the sessions use,
// which set brought up, and returns their indexes.
func (r *run) protect(set *uplink.Set, sessions ...int) (kept []int) {
	var local []netip.Addr
	for _, id := range sessions {
		local = append(local, handover.LocalAddr(id))
	}
	needed, err := handover.Needed(local, set)
	if err = errors.Join(err, handover.Write("/run", needed, r.settings.Supervise)); err != nil {
		r.log.Infof("warning: network: %v; the real system may take the disk's interface down unless it is set up to keep it", err)
	}
	for _, i := range needed {
		kept = append(kept, i.Index)
		r.log.Debugf("network: the real system is told to keep %s", progress.Plain(i.Name))
	}
	return kept
}
