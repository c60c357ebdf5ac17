package socks

import (
	"context"
	"fmt"
	"io"
	"net"
	"strings"
	"testing"

	"github.com/iscsiboot/iscsiboot/rootpath"
)

// script is a proxy that says the same whatever it hears.
type script struct {
	net.Conn
	replies io.Reader
}

func (s script) Read(p []byte) (int, error) { return s.replies.Read(p) }
func (script) Write(p []byte) (int, error)  { return len(p), nil }
func (script) Close() error                 { return nil }

// connect plays replies to a client, and returns what it left unread.
func connect(replies string) (string, error) {
	in := strings.NewReader(replies)
	err := Proxy{User: "u", Password: "p"}.Connect(context.Background(), script{replies: in}, rootpath.Portal{Host: "san", Port: 3260})
	rest, _ := io.ReadAll(in)
	return string(rest), err
}

var replies = []string{
	"\x05\x00\x05\x00\x00\x01abcdpp",
	"\x05\x02\x01\x00\x05\x00\x00\x03\x03sanpp",
	"\x05\x00\x05\x00\x00\x04abcdefghijklmnoppp",
}

func TestReadsNothingPastTheReply(t *testing.T) {
	for _, reply := range replies {
		if rest, err := connect(reply + "iSCSI"); err != nil || rest != "iSCSI" {
			t.Errorf("%q leaves %q, %v", reply, rest, err)
		}
	}
}

func TestRefusalsAreToldApart(t *testing.T) {
	for reply, want := range map[string]string{
		"\x05\xff":                 ErrAuth.Error(),
		"\x05\x01":                 ErrAuth.Error(),
		"\x05\x02\x01\x01":         ErrAuth.Error(),
		"HTTP/1.1 400":             "this is no SOCKS5 proxy",
		"\x05\x00\x05\x05\x00\x01": "the proxy cannot connect: connection refused",
		"\x05\x00":                 "no answer from the proxy; check iscsiboot.socks; EOF",
	} {
		if _, err := connect(reply); fmt.Sprint(err) != want {
			t.Errorf("%q gives %v, want %s", reply, err, want)
		}
	}
}

func FuzzReplies(f *testing.F) {
	for _, reply := range replies {
		f.Add(reply)
	}
	f.Fuzz(func(t *testing.T, reply string) {
		if _, err := connect(reply); err == nil && (reply[0] != 5 || len(reply) < 9) {
			t.Fatalf("%q was taken for consent", reply)
		}
	})
}
