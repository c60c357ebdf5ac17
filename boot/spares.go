package boot

import (
	"context"
	"slices"
	"sync"

	"github.com/iscsiboot/iscsiboot/internal/uplink"
)

// spares counts the paths that have had no session yet.
type spares struct {
	sync.WaitGroup
	// set brings up their interfaces. It is nil if they need none.
	set *uplink.Set
	run *run
	mu  sync.Mutex
}

// up is for a path that has got its session.
func (s *spares) up(session int) {
	defer s.Done()
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.run.initramfs {
		s.run.protect(s.set, session)
	}
}

// networkForSpares goes on bringing up interfaces until each path that has no
// session yet is up: Attach stopped at the first that worked.
func (r *run) networkForSpares(ctx context.Context, paths []*path) *spares {
	spares := &spares{}
	if n := len(slices.DeleteFunc(slices.Clone(paths), func(p *path) bool { return p.record.Session != 0 })); n > 0 {
		spares.Add(n)
		if cfg, needed := r.networkConfig(ctx); needed {
			if set, err := uplink.Start(ctx, cfg); err == nil {
				spares.set = set
				go func() { spares.Wait(); set.Close() }()
			}
		}
	}
	return spares
}
