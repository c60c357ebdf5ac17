package ipsec

import (
	"bufio"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"slices"

	"github.com/strongswan/govici/vici"
)

const (
	maxPacket = 512 << 10 // charon's own limit
	// maxEvents is far above the log lines of an exchange, and the peers of a boot.
	maxEvents = 1024
)

// call runs a command of VICI, charon's control protocol, and closes conn. If
// stream names an event, it returns those that the command raises.
func call(ctx context.Context, conn net.Conn, command string, request *vici.Message, stream string) (events []*vici.Message, err error) {
	defer conn.Close()
	session, err := vici.NewSession(vici.WithDialContext(func(context.Context, string, string) (net.Conn, error) {
		return &boundedConn{Conn: conn, in: bufio.NewReader(conn)}, nil
	}))
	if err != nil {
		return nil, err
	}
	// govici's CallStreaming loses events that are queued when the response comes.
	heard := make(chan vici.Event, maxEvents)
	if session.NotifyEvents(heard); stream != "" {
		if err := session.Subscribe(stream); err != nil {
			return nil, err
		}
	}
	reply, err := session.Call(ctx, command, request)
	for range len(heard) {
		events = append(events, (<-heard).Message)
	}
	if refusal := text(reply, "errmsg"); refusal != "" {
		err = errors.New(refusal)
	}
	return events, err
}

// message is a section with these keys and values in turn. A value is a string, a
// number, a truth value, a list of strings or a section.
func message(pairs ...any) *vici.Message {
	m := vici.NewMessage()
	for pair := range slices.Chunk(pairs, 2) {
		_ = m.Set(fmt.Sprint(pair[0]), pair[1]) // it fails only for other types
	}
	return m
}

// text returns a value of m, or "".
func text(m *vici.Message, key string) (value string) {
	if m != nil {
		value, _ = m.Get(key).(string)
	}
	return value
}

// sections returns those directly below each of parents.
func sections(parents ...*vici.Message) (below []*vici.Message) {
	for _, m := range parents {
		for _, key := range m.Keys() {
			if section, ok := m.Get(key).(*vici.Message); ok {
				below = append(below, section)
			}
		}
	}
	return below
}

// boundedConn refuses a length that govici would allocate unseen.
type boundedConn struct {
	net.Conn
	in *bufio.Reader
	// left is what remains of the packet that is being read.
	left int
}

func (c *boundedConn) Read(p []byte) (int, error) {
	if c.left == 0 {
		header, err := c.in.Peek(4)
		if err != nil {
			return 0, err
		} else if binary.BigEndian.Uint32(header) > maxPacket {
			return 0, errors.New("a VICI packet is too long")
		}
		c.left = len(header) + int(binary.BigEndian.Uint32(header))
	}
	n, err := c.in.Read(p[:min(len(p), c.left)])
	c.left -= n
	return n, err
}
