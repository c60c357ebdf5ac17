package iscsitcp

import (
	"encoding/binary"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/iscsiboot/iscsiboot/internal/iscsi"
)

func TestReplyUnionAtEitherOffset(t *testing.T) {
	for _, at := range []int{36, 40} {
		message := request{kind: eventConnError, payload: []byte("abc")}.encode(1)
		copy(message[unix.NLMSG_HDRLEN+at:], fields(7, 0, 1020))
		e, err := parseEvent(message, at)
		if err != nil || e.kind != eventConnError || e.reply != [4]uint32{7, 0, 1020} || string(e.payload) != "abc\x00" {
			t.Errorf("offset %d: %+v, %v", at, e, err)
		}
		if length := binary.NativeEndian.Uint32(message); length != 76 {
			t.Errorf("the message announces %d bytes, want 76", length)
		}
	}
}

func FuzzEvent(f *testing.F) {
	f.Add(request{kind: eventPDU, payload: append([]byte{0x23}, make([]byte, 47)...)}.encode(1))
	f.Add([]byte("short"))
	f.Fuzz(func(t *testing.T, message []byte) {
		e, err := parseEvent(message, offReply)
		if err != nil {
			return
		}
		if p, err := iscsi.ParsePDU(e.payload); err == nil && iscsi.HeaderLen+len(p.Data) > len(e.payload) {
			t.Fatalf("%d bytes of data from a payload of %d", len(p.Data), len(e.payload))
		}
	})
}
