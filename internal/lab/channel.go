package lab

import (
	"bufio"
	"encoding/base64"
	"fmt"
	"net"
	"strconv"
	"strings"
	"sync"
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
