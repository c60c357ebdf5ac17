package ua

import (
	"context"
	"errors"
	"fmt"
	"net"

	"github.com/iscsiboot/iscsiboot/internal/progress"
	"github.com/iscsiboot/iscsiboot/internal/slp"
)

// send gives each agent a connected socket of its own: the kernel then drops
// forged sources and reports ICMP errors, and datagrams that wait for a dead
// agent's ARP reply fill nobody else's buffer.
func (s *search) send(ctx context.Context, a *agent, request []byte) error {
	if a.conn == nil {
		conn, err := net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(a.addr))
		if err != nil {
			return err
		}
		a.conn = conn
		s.closeAtEnd(ctx, conn)
		s.workers.Go(func() { s.readAgent(ctx, a, conn) })
	}
	_, err := a.conn.Write(request)
	return err
}

func (s *search) closeAtEnd(ctx context.Context, conn net.Conn) {
	s.workers.Go(func() {
		<-ctx.Done()
		conn.Close()
	})
}

func (s *search) readAgent(ctx context.Context, a *agent, conn net.Conn) {
	buf := make([]byte, maxDatagram)
	for {
		n, err := conn.Read(buf)
		if errors.Is(err, net.ErrClosed) {
			return
		}
		var m slp.Message
		if err == nil {
			if m, err = slp.Decode(buf[:n]); err != nil {
				err = fmt.Errorf("unreadable reply: %w", err)
			}
		}
		event := func() { s.receive(ctx, a, m) }
		if err != nil {
			event = func() { a.trouble = err }
		}
		if !s.post(ctx, event) {
			return
		}
	}
}

// fetch asks question i over TCP, once, with the same XID (RFC 2608 section 6.1).
func (s *search) fetch(ctx context.Context, a *agent, i int) {
	q := &a.questions[i]
	request, err := s.encode(i, a, nil)
	if q.tcp != tcpUntried || err != nil {
		return
	}
	q.tcp = tcpRunning
	s.workers.Go(func() {
		m, err := exchange(ctx, a.addr.String(), request)
		if _, ok := m.Body.(*slp.SrvRply); err == nil && (!ok || s.questionOf(m) != i) {
			err = errors.New("the reply is not to our request")
		}
		s.post(ctx, func() {
			if err == nil {
				m.Overflow = false // there is no bigger way to ask
				s.receive(ctx, a, m)
			} else {
				a.trouble = fmt.Errorf("over TCP: %s", progress.Brief(err))
				s.debugf("%s: %v", a, a.trouble)
			}
			if !q.done {
				// A truncated reply may be used (RFC 2608 section 6.1).
				q.tcp, q.done = tcpFailed, len(q.urls) > 0
			}
		})
	})
}

func exchange(ctx context.Context, addr string, request []byte) (slp.Message, error) {
	var dialer net.Dialer
	conn, err := dialer.DialContext(ctx, "tcp", addr)
	if err != nil {
		return slp.Message{}, err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { conn.Close() })()
	if _, err := conn.Write(request); err != nil {
		return slp.Message{}, err
	}
	frame, err := slp.ReadFrame(conn, maxTCPReply)
	if err != nil {
		return slp.Message{}, err
	}
	return slp.Decode(frame)
}
