// Package boot is the pipeline from settings to a disk on iSCSI (RFC 4173):
// network, root path, discovery, login, kernel, disk. A stage whose answer is
// already known is skipped, and a failure that may pass is retried until the
// timeout.
package boot

import (
	"context"
	"time"

	"github.com/iscsiboot/iscsiboot/discovery"
	"github.com/iscsiboot/iscsiboot/rootpath"
)

// Config says where the settings are. The zero value reads /proc/cmdline and
// /etc/iscsiboot.conf, and reports no progress.
type Config struct {
	// Settings are kernel command line words, one to an element, that win
	// over every other source: "rd.iscsi.initiator=iqn.2026-01.com.example:host".
	Settings []string
	// Cmdline, if not nil, replaces /proc/cmdline.
	Cmdline *string
	// ConfigFile, if not empty, replaces /etc/iscsiboot.conf.
	ConfigFile string
	// Initramfs says that the host is booting, so that the default is never
	// to give up.
	Initramfs bool
	// Direct says that the caller uses the first session's disk as it is, with
	// no dm-multipath on top. That session then waits out any outage and fails
	// over between portals, even if several paths are asked for.
	Direct bool
	// Log receives progress, a line of plain text at a time, from any
	// goroutine. Verbose lines are for debugging. No line holds a secret.
	Log func(verbose bool, line string)
}

// Candidate is a place to boot from.
type Candidate struct {
	rootpath.Path
	// Source says who named the portal: flag, cmdline, file, ibft, dhcp, slp,
	// isns or sendtargets.
	Source string
}

// Resolution is who this host is and where it may boot from.
type Resolution struct {
	Initiator rootpath.Name
	// InitiatorSource says where the name came from, for a person to read.
	InitiatorSource string
	// Candidates are in the order to try. Those of one target are adjacent.
	Candidates []Candidate
	// Discovered is what SLP and iSNS said of the candidates that they supplied.
	// During a boot, SLP agents are not asked for portal groups and aliases.
	Discovered []discovery.Candidate
	// Timings is the time spent in each stage that ran.
	Timings map[string]time.Duration
}

// Resolve brings up the network and finds the candidates. It logs in to no
// target and leaves the kernel's initiator alone. The error is an [*Error].
func Resolve(ctx context.Context, cfg Config) (*Resolution, error) {
	r, ctx, err := start(ctx, cfg)
	if err != nil {
		return nil, public(err)
	}
	defer r.close()
	found, err := r.retry(ctx, r.resolve, func(context.Context, resolved) error { return nil })
	if err != nil {
		return nil, public(err)
	}
	return new(r.resolution(found)), nil
}

// resolution is what the public calls say of found.
func (r *run) resolution(found resolved) Resolution {
	out := Resolution{Initiator: found.Initiator, InitiatorSource: found.InitiatorSource, Discovered: found.discovered, Timings: r.report.Timings()}
	for _, c := range found.Candidates {
		out.Candidates = append(out.Candidates, Candidate(c))
	}
	return out
}
