package boot

import (
	"context"
	"net/netip"
	"slices"
	"time"

	"github.com/iscsiboot/iscsiboot/dhcp"
	"github.com/iscsiboot/iscsiboot/discovery"
	"github.com/iscsiboot/iscsiboot/internal/backoff"
	"github.com/iscsiboot/iscsiboot/internal/progress"
	"github.com/iscsiboot/iscsiboot/internal/uplink"
	"github.com/iscsiboot/iscsiboot/rootpath"
)

const (
	// redialPatience allows two SYNs. TCP's later ones are so far apart that a
	// new connection finds a returning target sooner. Every fourth try waits
	// the full time, for slow links and name servers.
	redialPatience = 1500 * time.Millisecond
	// searchAfter is how long the known portals must stay dead.
	searchAfter   = time.Second
	longestSearch = 10 * time.Second
)

// keeper decides where the supervisor connects one path.
type keeper struct {
	*path
	log    progress.Log
	spares *spares
	// given are the portals that the path began with; taken are those of every
	// path under multipath.
	given []Candidate
	taken []rootpath.Portal
	tries int

	// search delivers the outcome of the search that is under way, if any.
	search      chan []Candidate
	nextSearch  time.Time
	searchDelay backoff.Backoff
}

func (k *keeper) connect(ctx context.Context, down time.Duration) (string, error) {
	req := loginRequest{initiator: k.record.Initiator}
	if k.tries++; k.tries%4 != 0 {
		req.dialPatience = redialPatience
	}
	if k.record.Session == 0 {
		if err := k.establish(ctx, k.kept.Kernel, req); err != nil {
			return "", err
		}
		go k.spares.up(k.record.Session) // it writes files
		return k.record.Portal, nil
	}
	k.follow(ctx, down)
	where, err := k.reconnect(ctx, k.kept.Kernel.Session(k.record.Session), req)
	if err == nil {
		k.tries, k.nextSearch = 0, time.Time{}
		k.searchDelay.Reset()
	}
	return where.String(), err
}

// follow looks for a target that may have moved, beside the tries at the portals
// that are known, and adds what it finds to them.
func (k *keeper) follow(ctx context.Context, down time.Duration) {
	select {
	case found := <-k.search:
		k.search, k.nextSearch = nil, time.Now().Add(k.searchDelay.Next())
		found = slices.DeleteFunc(found, func(c Candidate) bool { return slices.Contains(k.taken, c.Portal) })
		if len(found) == 0 {
			return
		}
		if !slices.ContainsFunc(k.portals, func(c Candidate) bool { return c.Portal == found[0].Portal }) {
			k.log.Infof("session %d: %s now names %s", k.record.Session, found[0].Source, describe(found))
		}
		k.portals = byTarget(slices.Concat(found, k.portals[:1], k.given))[0]
	default:
		if k.search == nil && down > searchAfter && time.Now().After(k.nextSearch) {
			k.search = make(chan []Candidate, 1)
			go func(result chan<- []Candidate) { result <- k.locate(ctx, k.record.Initiator, k.given[0]) }(k.search)
		}
	}
}

// locate asks whoever named the portal of was again, about that target only. A
// portal that the administrator wrote down is never replaced by hearsay.
func (r *run) locate(ctx context.Context, initiator rootpath.Name, was Candidate) []Candidate {
	if !was.hearsay() {
		return nil
	}
	up := r.bootUplinks()
	if was.Source == sourceDHCP {
		path, ok := r.askRootPath(ctx, up, was.Target)
		if !ok {
			return nil
		}
		if was.Portal, was.PortGiven = path.Portal, path.PortGiven; was.Host != "" {
			return []Candidate{was}
		}
	}
	found, err := r.find(ctx, r.discoveryConfig(up), discovery.Query{Initiator: initiator, Target: was.Target})
	if err != nil {
		r.log.Debugf("discovery: %v", err)
	}
	return complete(was, found)
}

// askRootPath fetches the root path anew, and returns it if it is still for target.
func (r *run) askRootPath(ctx context.Context, up []uplink.Uplink, target rootpath.Name) (rootpath.Path, bool) {
	for _, u := range up {
		if u.Lease == nil || !rootpath.Is(u.Lease.RootPath) || u.Lease.Addr == (netip.Prefix{}) {
			continue
		}
		ctx, cancel := context.WithTimeout(ctx, lookupPatience)
		lease, err := dhcp.Client{Index: u.Index, MAC: u.MAC, Trust: r.dhcpTrust(true)}.Inform(ctx, u.Lease.Addr)
		cancel()
		if err != nil {
			continue
		}
		if path, err := rootpath.Parse(lease.RootPath); err == nil && path.Target.Equal(target) {
			return path, true
		}
	}
	return rootpath.Path{}, false
}
