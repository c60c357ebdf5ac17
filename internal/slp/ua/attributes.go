package ua

import (
	"context"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"time"

	"github.com/iscsiboot/iscsiboot/internal/backoff"
	"github.com/iscsiboot/iscsiboot/internal/progress"
	"github.com/iscsiboot/iscsiboot/internal/slp"
)

// attributeTries is how often an agent is asked before it counts as silent.
const attributeTries = 3

// Attributes asks the agent of each answer, by unicast, for these tags of its
// URL (RFC 2608 section 10.3). It returns an attribute list for each answer,
// which is empty where none came within one round.
func Attributes(ctx context.Context, cfg *Config, answers []*Answer, tags ...string) []string {
	ctx, cancel := context.WithTimeout(ctx, cfg.Timing.Round)
	defer cancel()
	lists := make([]string, len(answers))
	var silent []netip.Addr
	for i, answer := range answers {
		if ctx.Err() != nil || slices.Contains(silent, answer.Agent.Addr()) {
			continue
		}
		var err error
		if lists[i], err = askAttributes(ctx, &cfg.Timing, answer, tags); err != nil {
			cfg.Log.Debugf("discovery: SLP: no attributes from %v: %s", answer.Agent, progress.Brief(err))
			silent = append(silent, answer.Agent.Addr())
		}
	}
	return lists
}

func askAttributes(ctx context.Context, timing *Timing, answer *Answer, tags []string) (string, error) {
	header := slp.Header{XID: 1 + rand.N[uint16](0xff00), Language: slp.Language}
	request, err := slp.Message{Header: header, Body: &slp.AttrRqst{URL: answer.URL, Scopes: answer.scopes, Tags: tags}}.Encode()
	if err != nil {
		return "", err
	}
	conn, err := net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(answer.Agent))
	if err != nil {
		return "", err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { conn.Close() })()
	pace := backoff.Backoff{First: timing.Retry, Max: timing.MaxRetry}
	buf := make([]byte, 2*slp.MTU)
	for range attributeTries {
		_ = conn.SetReadDeadline(time.Now().Add(pace.Next())) // fails only once closed, as Write then does
		for _, err = conn.Write(request); err == nil; {
			var n int
			n, err = conn.Read(buf)
			m, _ := slp.Decode(buf[:n])
			if reply, ok := m.Body.(*slp.AttrRply); ok && m.XID == header.XID {
				return reply.Attributes, nil
			}
		}
	}
	return "", err
}
