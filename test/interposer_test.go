package test

import (
	"encoding/binary"
	"io"
	"net"
	"sync"
	"testing"

	"github.com/iscsiboot/iscsiboot/internal/lab"
)

// interposer relays connections to a target, and slips asynchronous messages in
// between its PDUs: neither tgt nor LIO sends them on demand.
type interposer struct {
	listener net.Listener
	mu       sync.Mutex
	current  net.Conn
	last     [48]byte
}

func interpose(t *testing.T, h *lab.Host, listen, target string) *interposer {
	t.Helper()
	var listener net.Listener
	var err error
	if h.Do(func() { listener, err = net.Listen("tcp", listen) }); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = listener.Close() })
	p := &interposer{listener: listener}
	go func() {
		for {
			initiator, err := listener.Accept()
			if err != nil {
				return
			}
			var upstream net.Conn
			if h.Do(func() { upstream, err = net.Dial("tcp", target) }); err == nil {
				go func() { _, _ = io.Copy(upstream, initiator); _ = upstream.Close() }()
				go p.relay(initiator, upstream)
			}
		}
	}()
	return p
}

func (p *interposer) relay(initiator, upstream net.Conn) {
	defer initiator.Close()
	for {
		var header [48]byte
		if _, err := io.ReadFull(upstream, header[:]); err != nil {
			return
		}
		data := make([]byte, (binary.BigEndian.Uint32(header[4:])+3)&^3)
		_, _ = io.ReadFull(upstream, data)
		p.mu.Lock()
		p.current, p.last = initiator, header
		_, _ = initiator.Write(append(header[:], data...))
		p.mu.Unlock()
	}
}

func (p *interposer) async(event byte) {
	p.mu.Lock()
	defer p.mu.Unlock()
	message := [48]byte{0x32, 0x80, 16: 0xff, 0xff, 0xff, 0xff, 36: event}
	copy(message[24:36], p.last[24:])
	_, _ = p.current.Write(message[:])
}
