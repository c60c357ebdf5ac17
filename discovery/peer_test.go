package discovery

import (
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/iscsiboot/iscsiboot/internal/lab"
	"github.com/iscsiboot/iscsiboot/internal/slp"
	"github.com/iscsiboot/iscsiboot/internal/slp/slptest"
)

// request is what a scripted peer was sent.
type request struct {
	*slp.SrvRqst
	slp.Header
	via string // udp, multicast or tcp
	raw []byte
}

// answer returns a reply with these URLs.
func (r request) answer(overflow bool, urls ...string) []byte {
	body := &slp.SrvRply{}
	for _, url := range urls {
		body.Entries = append(body.Entries, slp.URLEntry{Lifetime: 60, URL: url})
	}
	data, _ := slp.Message{Header: slp.Header{XID: r.XID, Language: r.Language, Overflow: overflow}, Body: body}.Encode()
	return data
}

// fail returns an error reply that ends after its code.
func (r request) fail(code slp.ErrorCode) []byte {
	return []byte{2, 2, 0, 0, 18, 0, 0, 0, 0, 0, byte(r.XID >> 8), byte(r.XID), 0, 2, 'e', 'n', 0, byte(code)}
}

func (r request) wildcard() bool { return strings.Contains(r.Predicate, "=any") }

// peer is a scripted agent, for recordings and for faults that slpd lacks.
type peer struct {
	mu     sync.Mutex
	script func(request) []byte // nil is silence
	seen   []request
}

func startPeer(t *testing.T, l *lab.Lab, addr string, script func(request) []byte) *peer {
	t.Helper()
	p := &peer{script: script}
	var udp *net.UDPConn
	var tcp net.Listener
	l.Host("peer", addr).Do(func() {
		link, err := net.InterfaceByName("eth0")
		if err == nil {
			udp, err = net.ListenMulticastUDP("udp4", link, net.UDPAddrFromAddrPort(netip.AddrPortFrom(slp.Group(), slp.Port)))
		}
		if err == nil {
			tcp, err = net.Listen("tcp4", ":427")
		}
		if err != nil {
			t.Fatal(err)
		}
	})
	var running sync.WaitGroup
	t.Cleanup(func() {
		udp.Close()
		tcp.Close()
		running.Wait()
	})
	running.Go(func() {
		buf := make([]byte, 1<<16)
		for {
			n, from, err := udp.ReadFromUDP(buf)
			if err != nil {
				return
			}
			if reply := p.handle(t, buf[:n], "udp"); reply != nil {
				_, _ = udp.WriteToUDP(reply, from)
			}
		}
	})
	running.Go(func() {
		for {
			conn, err := tcp.Accept()
			if err != nil {
				return
			}
			if data, err := slp.ReadFrame(conn, 1<<16); err == nil {
				_, _ = conn.Write(p.handle(t, data, "tcp"))
			}
			conn.Close()
		}
	})
	return p
}

func (p *peer) handle(t *testing.T, data []byte, via string) []byte {
	m, err := slp.Decode(data)
	body, ok := m.Body.(*slp.SrvRqst)
	if !ok && err == nil {
		return nil // a request for attributes, or a real agent's registration
	}
	if !ok {
		t.Errorf("the peer was sent %x: %v", data, err)
		return nil
	}
	if m.Multicast {
		via = "multicast"
	}
	r := request{body, m.Header, via, slices.Clone(data)}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.seen = append(p.seen, r)
	return p.script(r)
}

// play changes the script and forgets the requests so far.
func (p *peer) play(script func(request) []byte) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.script, p.seen = script, nil
}

// was reports whether the peer was sent a request like this.
func (p *peer) was(like func(request) bool) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return slices.ContainsFunc(p.seen, like)
}

// withXID returns a copy of a message with another transaction ID.
func withXID(data []byte, xid uint16) []byte {
	return slices.Concat(data[:10], []byte{byte(xid >> 8), byte(xid)}, data[12:])
}

// replay answers with OpenSLP's bytes, but only to a request that equals the
// recorded one in every byte but the XID. The recorded search for Directory
// Agents has no scope, where ours names its scopes as RFC 2608 section 8.1 asks.
func replay(t *testing.T, recording string) func(request) []byte {
	exchanges := slptest.Load(t, recording)
	return func(r request) []byte {
		for _, x := range exchanges {
			same := x.Via == r.via && slices.Equal(withXID(x.Request, r.XID), r.raw) ||
				x.Name == "find-directory-agent" && r.Type == slp.TypeDirectoryAgent
			if same && len(x.Reply) > 0 {
				return withXID(x.Reply, r.XID)
			}
		}
		return nil
	}
}
