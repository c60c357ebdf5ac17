package discovery

import (
	"testing"
	"time"

	"github.com/iscsiboot/iscsiboot/internal/slp"
	"github.com/iscsiboot/iscsiboot/internal/slp/slptest"
)

func TestOpenSLPRecordings(t *testing.T) {
	const root = "root@192.0.2.1 root@[2001:db8::1]"
	_, many := pool("")
	// The second filter of each query was not recorded, so the search repeats it
	// in vain. The one peer's first answer needs no time to gather.
	timing := patient
	timing.Gather = time.Millisecond
	p := startPeer(t, newLab(t), "192.0.2.1", replay(t, slptest.ServiceAgent))

	for _, recording := range []string{slptest.ServiceAgent, slptest.DirectoryAgent} {
		p.play(replay(t, recording))
		finds(t, via("192.0.2.1"), Query{Initiator: host, Target: "IQN.2026-01.com.example:ROOT"}, timing, root)
		finds(t, via("192.0.2.1"), bootList, timing, root)
		finds(t, onEth0, bootList, timing, root)
		finds(t, via("192.0.2.1"), Query{Initiator: iqn + "many"}, timing, many)
		if !p.was(func(r request) bool { return r.via == "tcp" }) {
			t.Error("the overflow flag did not lead to TCP")
		}
		fails(t, via("192.0.2.1"), Query{Target: iqn + "none"}, "192.0.2.1: no match")
	}
	// These were recorded by unicast only, so the DAAdvert has to be followed.
	finds(t, onEth0, Query{Target: iqn + "root"}, timing, root)
	finds(t, onEth0, Query{Initiator: iqn + "many"}, timing, many)
}

func TestFaultyAgents(t *testing.T) {
	const (
		mine   = "service:iscsi:target://192.0.2.1/" + iqn + "mine"
		shared = "service:iscsi:target://192.0.2.1/" + iqn + "all"
		want   = "mine@192.0.2.1 all@192.0.2.1"
	)
	honest := func(r request) []byte {
		switch {
		case r.Type != slp.TypeTarget:
			return nil
		case r.wildcard():
			return r.answer(false, shared)
		}
		return r.answer(false, mine)
	}
	// unless plays fault for the host's own question, where that returns a reply.
	unless := func(fault func(request) ([]byte, bool)) func(request) []byte {
		return func(r request) []byte {
			if r.Type == slp.TypeTarget && !r.wildcard() {
				if reply, faulty := fault(r); faulty {
					return reply
				}
			}
			return honest(r)
		}
	}
	p := startPeer(t, newLab(t), "192.0.2.1", honest)
	agent := via("192.0.2.1")

	t.Run("multicast reply lost", func(t *testing.T) {
		p.play(unless(func(r request) ([]byte, bool) { return nil, r.via == "multicast" }))
		finds(t, onEth0, bootList, patient, want)
	})
	t.Run("every datagram of one answer lost", func(t *testing.T) {
		p.play(unless(func(r request) ([]byte, bool) { return nil, r.via != "tcp" }))
		finds(t, onEth0, bootList, patient, want)
	})
	t.Run("wildcard never wins by loss", func(t *testing.T) {
		p.play(unless(func(request) ([]byte, bool) { return nil, true }))
		fails(t, onEth0, bootList, "incomplete", "192.0.2.1: answered, but not to (boot-list="+host+")")
	})
	t.Run("wildcard never wins by the clock", func(t *testing.T) {
		p.play(unless(func(r request) ([]byte, bool) { return r.answer(false), true }))
		hurried := patient
		hurried.Round = 2 * hurried.Gather
		if got, err := find(t.Context(), onEth0, bootList, hurried); err == nil {
			t.Errorf("took %s before other agents had their chance", describe(got))
		}
	})
	t.Run("busy at first", func(t *testing.T) {
		n := 0
		p.play(unless(func(r request) ([]byte, bool) { n++; return r.fail(slp.DABusyNow), n < 3 }))
		finds(t, agent, bootList, patient, want)
	})
	t.Run("garbage and a wrong XID at first", func(t *testing.T) {
		n := 0
		p.play(unless(func(r request) ([]byte, bool) {
			if n++; n == 1 {
				return r.answer(false, mine)[:30], true
			}
			return withXID(r.answer(false, mine+"2"), r.XID-1), n == 2
		}))
		finds(t, agent, bootList, patient, want)
	})
	t.Run("overflow with TCP broken", func(t *testing.T) {
		p.play(unless(func(r request) ([]byte, bool) {
			if r.via == "tcp" {
				return []byte("SSH-2.0\r\n"), true
			}
			return r.answer(true, mine), true
		}))
		finds(t, agent, bootList, patient, want)
	})
	t.Run("error cut after its code", func(t *testing.T) {
		p.play(func(r request) []byte { return r.fail(slp.ParseError) })
		fails(t, agent, bootList, "refused the request", "192.0.2.1: SLP error 2 (parse error)")
	})
	t.Run("other targets and bad URLs", func(t *testing.T) {
		p.play(func(r request) []byte { return r.answer(false, "service:x\x1b[2J", shared, mine+"/id", mine) })
		finds(t, agent, Query{Initiator: host, Target: iqn + "mine"}, patient, "mine@192.0.2.1")
		fails(t, agent, Query{Target: iqn + "third"}, `no match but "service:x\x1b[2J"`)
	})
}
