package socks

import (
	"bytes"
	"io"
	"strings"
	"testing"

	"github.com/iscsiboot/iscsiboot/rootpath"
)

// connect plays replies to a client, and returns what it left unread.
func connect(replies string) (string, error) {
	in := strings.NewReader(replies)
	err := Proxy{User: "u", Password: "p"}.Connect(struct {
		io.Reader
		io.Writer
	}{in, new(bytes.Buffer)}, rootpath.Portal{Host: "san", Port: 3260})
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

func FuzzReplies(f *testing.F) {
	for _, reply := range replies {
		f.Add(reply)
	}
	f.Fuzz(func(t *testing.T, reply string) {
		if _, err := connect(reply); err == nil && (reply[0] != version || len(reply) < 9) {
			t.Fatalf("%q was taken for consent", reply)
		}
	})
}
