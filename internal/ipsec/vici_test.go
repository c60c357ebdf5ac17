package ipsec

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"io"
	"net/netip"
	"strings"
	"testing"
)

// sample is written out by hand, so that the encoder and decoder cannot share a mistake.
const sample = "\x03\x01a\x00\x02on" + "\x01\x01s" + "\x04\x01l\x05\x00\x01x\x05\x00\x00\x06" + "\x02"

func TestMessage(t *testing.T) {
	if got := encode("a=on s{ l[ x ? ] }", ""); got != sample {
		t.Errorf("encoded as %q", got)
	}
	got := ""
	if err := walk(sample, func(depth int, key, value string) { got += fmt.Sprintf("%d %s=%s;", depth, key, value) }); err != nil || got != "0 a=on;1 l=x;1 l=;" {
		t.Errorf("decoded as %q, %v", got, err)
	}
	deep := strings.Repeat("\x01\x00", maxDepth+1) + strings.Repeat("\x02", maxDepth+1)
	for _, bad := range []string{"\x00", "\x07", "\x02", "\x01\x00", "\x03\x01a\x00", "\x03\x01a\x00\x02o", "\x05\x00\x00", "\x04\x00", "\x04\x00\x03\x00\x00\x00\x06", deep} {
		if walk(bad, func(int, string, string) {}) == nil {
			t.Errorf("%q was accepted", bad)
		}
	}
}

func frames(packets ...message) (stream []byte) {
	for _, p := range packets {
		stream = append(binary.BigEndian.AppendUint32(stream, uint32(len(p))), p...)
	}
	return stream
}

func replay(stream []byte, visit visitor) error {
	return call(struct {
		io.Reader
		io.Writer
	}{bytes.NewReader(stream), io.Discard}, "initiate", "", "control-log", visit)
}

var refusal = frames("\x05", named(event, "control-log")+encode("msg=why"), "\x01"+encode("success=no errmsg=?", "it failed"))

func TestCallReportsEventsAndRefusal(t *testing.T) {
	heard := ""
	if err := replay(refusal, func(_ int, _, value string) { heard += value }); heard != "why" || fmt.Sprint(err) != "it failed" {
		t.Errorf("heard %q, %v", heard, err)
	}
}

func FuzzVICI(f *testing.F) {
	f.Add(refusal)
	f.Add(frames("\x05", named(event, "list-sa")+new(Config).connection(netip.MustParseAddrPort("192.0.2.2:3260"), "host"), "\x01"+sample))
	f.Add([]byte("\xff\xff\xff\xff"))
	f.Fuzz(func(t *testing.T, stream []byte) {
		total := 0
		_ = replay(stream, func(depth int, _, value string) {
			if total += len(value); depth < 0 || depth > maxDepth || total > len(stream) {
				t.Fatalf("depth %d, and %d bytes of values from %d", depth, total, len(stream))
			}
		})
	})
}
