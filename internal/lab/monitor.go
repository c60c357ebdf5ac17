package lab

import (
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"sync"
	"time"
)

// A monitor speaks QMP to QEMU.
type monitor struct {
	mu      sync.Mutex
	conn    net.Conn
	replies *json.Decoder
	greeted bool
}

func newMonitor(conn net.Conn) *monitor {
	return &monitor{conn: conn, replies: json.NewDecoder(conn)}
}

// human runs a command of QEMU's human monitor.
func (m *monitor) human(command string) (string, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if !m.greeted {
		if _, err := m.call(`{"execute": "qmp_capabilities"}`); err != nil {
			return "", err
		}
		m.greeted = true
	}
	reply, err := m.call(fmt.Sprintf(`{"execute": "human-monitor-command", "arguments": {"command-line": %q}}`, command))
	if err != nil {
		return "", err
	}
	var text string
	err = json.Unmarshal(reply, &text)
	return text, err
}

func (m *monitor) call(request string) (json.RawMessage, error) {
	if err := m.conn.SetDeadline(time.Now().Add(patience)); err != nil {
		return nil, err
	}
	if _, err := fmt.Fprintln(m.conn, request); err != nil {
		return nil, err
	}
	for { // past the greeting and events
		var reply struct {
			Return json.RawMessage
			Error  *struct{ Desc string }
		}
		switch err := m.replies.Decode(&reply); {
		case err != nil:
			return nil, err
		case reply.Error != nil:
			return nil, errors.New(reply.Error.Desc)
		case reply.Return != nil:
			return reply.Return, nil
		}
	}
}
