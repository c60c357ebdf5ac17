package supervisor

import (
	"context"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/iscsiboot/iscsiboot/internal/linux/iscsitcp"
	"github.com/iscsiboot/iscsiboot/internal/session/records"
	"github.com/iscsiboot/iscsiboot/rootpath"
)

func TestFence(t *testing.T) {
	const unset, never = -1, -1
	old, other := rootpath.Portal{Host: "192.0.2.2", Port: 3260}, rootpath.Portal{Host: "192.0.2.3", Port: 3260}
	hung := func(ctx context.Context, connected func()) Sign { connected(); <-ctx.Done(); return Alive }
	shows := func(sign Sign) func(context.Context, func()) Sign {
		return func(context.Context, func()) Sign { return sign }
	}
	for _, c := range []struct {
		name   string
		to     rootpath.Portal
		group  int
		limit  time.Duration
		probe  func(context.Context, func()) Sign
		leaves time.Duration
		probes int
	}{
		{"the same portal", old, 1, unset, hung, 0, 0},
		{"another group at its address", old, 2, unset, shows(Silent), guardTime, 31},
		{"gone", other, 1, unset, shows(Gone), 0, 1},
		{"reinstated", other, 1, unset, shows(Reinstated), 0, 1},
		{"silent", other, 1, unset, shows(Silent), guardTime, 31},
		{"refusing logins", other, 1, unset, shows(Alive), never, 3600},
		{"hung, on one connection", other, 1, unset, hung, never, 1},
		{"hung, then switched off", other, 1, unset, func() func(context.Context, func()) Sign {
			off := false
			return func(_ context.Context, connected func()) Sign {
				if off {
					return Silent
				}
				connected()
				time.Sleep(100*time.Second + time.Millisecond)
				off = true
				return Alive
			}
		}(), 101*time.Second + guardTime, 31},
		{"no patience", other, 1, 0, hung, 0, 0},
		{"hung, with a limit", other, 1, 10 * time.Second, hung, 10 * time.Second, 1},
		{"silent, with a long limit", other, 1, time.Minute, shows(Silent), time.Minute, 60},
	} {
		t.Run(c.name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				began, probes, left := time.Now(), 0, time.Duration(never)
				p := &Path{Record: &records.Record{Session: 1}, fence: &fence{portal: old, group: 1, limit: c.limit, began: began, alive: began}}
				defer p.Release()
				for ; time.Since(began) < time.Hour; time.Sleep(time.Second) {
					err := p.MayMove(t.Context(), c.to, c.group, func(ctx context.Context, _ rootpath.Portal, _ int, connected func()) Sign {
						probes++
						return c.probe(ctx, connected)
					})
					if err == nil {
						left = time.Since(began)
						break
					} else if len(BlocksOf(err)) != 1 || !strings.Contains(err.Error(), "accept 1") {
						t.Fatalf("no way out of %v", err)
					}
				}
				if (left-c.leaves).Abs() > time.Second || left == never != (c.leaves == never) || probes != c.probes {
					t.Errorf("left after %v and %d probes, want %v and %d", left, probes, c.leaves, c.probes)
				}
			})
		})
	}
}

func TestLeftWrites(t *testing.T) {
	quiet := pulse{quiet: true, sent: 1000}
	for _, c := range []struct {
		name  string
		pulse pulse
		sent  uint64
		want  bool
	}{
		{"another process's connection", pulse{}, 0, true},
		{"writing at the last beat", pulse{sent: 1000}, 1000, true},
		{"idle since", quiet, 1000, false},
		{"an abort with its digest, and a FIN", quiet, 1000 + 52 + 1, false},
		{"the shortest UNMAP", quiet, 1000 + 48 + 24, true},
		{"the count is lost", quiet, 0, true},
		{"logged out", pulse{loggedOut: true}, 1 << 20, false},
	} {
		if got := c.pulse.leftWrites(iscsitcp.Traffic{Sent: c.sent}); got != c.want {
			t.Errorf("%s: %t", c.name, got)
		}
	}
}
