package lab

import (
	"bufio"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"strconv"
	"strings"
	"sync"
	"time"
)

// A channel is our end of guestfs/serve.sh.
type channel struct {
	conn    net.Conn
	ready   chan struct{} // closed once the guest listens; before that, input is lost
	replies chan Result

	mu sync.Mutex // held from a request to its reply
}

func newChannel(conn net.Conn) *channel {
	c := &channel{conn: conn, ready: make(chan struct{}), replies: make(chan Result, 1)}
	go c.read()
	return c
}

func (c *channel) read() {
	markReady := sync.OnceFunc(func() { close(c.ready) })
	var stdout, stderr []byte
	stream := &stdout
	for lines := bufio.NewScanner(c.conn); lines.Scan(); {
		// Base64 comes in fours and has no spaces, so it is none of these.
		switch word, code, _ := strings.Cut(lines.Text(), " "); {
		case word == "ready":
			markReady()
		case word == "out":
			stdout, stderr, stream = nil, nil, &stdout
		case word == "err":
			stream = &stderr
		case code != "":
			n, err := strconv.Atoi(code)
			if err != nil {
				continue
			}
			c.replies <- Result{string(stdout), string(stderr), n}
		default:
			*stream, _ = base64.StdEncoding.AppendDecode(*stream, lines.Bytes())
		}
	}
}

func (c *channel) send(command string) error {
	_, err := fmt.Fprintln(c.conn, strings.NewReplacer(`\`, `\\`, "\n", `\n`).Replace(command))
	return err
}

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
