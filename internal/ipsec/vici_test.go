package ipsec

import (
	"encoding/binary"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/strongswan/govici/vici"
)

// Packets are written out by hand, so that nothing shares a mistake with govici.
const (
	confirm = "\x05"
	logLine = "\x07\x0bcontrol-log\x03\x03msg\x00\x03why"
	refusal = "\x01\x03\x07success\x00\x02no\x03\x06errmsg\x00\x09it failed"
)

func frames(packets ...string) (stream []byte) {
	for _, p := range packets {
		stream = append(binary.BigEndian.AppendUint32(stream, uint32(len(p))), p...)
	}
	return stream
}

// replay answers the subscription, and then the command with all of stream at once.
func replay(t *testing.T, stream []byte, hangUp bool) ([]*vici.Message, error) {
	ours, charon := net.Pipe()
	go func() {
		defer charon.Close()
		request := make([]byte, 256)
		for _, answer := range [][]byte{frames(confirm), stream} {
			_, _ = charon.Read(request)
			_, _ = charon.Write(answer)
		}
		if !hangUp {
			_, _ = charon.Read(request)
		}
	}()
	return call(t.Context(), ours, "initiate", message(), "control-log")
}

func TestCallReportsEventsAndRefusal(t *testing.T) {
	const lines = 300
	events, err := replay(t, frames(append(slices.Repeat([]string{logLine}, lines), refusal)...), false)
	heard := ""
	for _, e := range events {
		heard += text(e, "msg")
	}
	if heard != strings.Repeat("why", lines) || fmt.Sprint(err) != "it failed" {
		t.Errorf("heard %q, %v", heard, err)
	}
}

func TestEverySettingReachesCharon(t *testing.T) {
	got := new(Config).connection(netip.MustParseAddrPort("192.0.2.2:3260"), "iqn.2026-01.com.example:host").String()
	for _, want := range []string{"version = 2", "rekey_packets = 2000000000", "id = @iqn.2026-01.com.example:host", "dynamic[17/3260]"} {
		if !strings.Contains(got, want) {
			t.Errorf("no %q in\n%s", want, got)
		}
	}
}

func FuzzVICI(f *testing.F) {
	f.Add(frames(logLine, refusal))
	f.Add([]byte("\xff\xff\xff\xff"))
	for _, bad := range []string{"\x00", "\x07", "\x02", "\x01\x00", "\x03\x01a\x00", "\x03\x01a\x00\x02o", "\x05\x00\x00", "\x04\x00", "\x04\x00\x03\x00\x00\x00\x06"} {
		f.Add(frames("\x01" + bad))
	}
	f.Add(frames(""))
	f.Fuzz(func(t *testing.T, stream []byte) {
		events, _ := replay(t, stream, true)
		total := 0
		for _, m := range append(sections(events...), events...) {
			total += len(text(m, "msg"))
		}
		if total > len(stream) {
			t.Fatalf("%d bytes of values from %d", total, len(stream))
		}
	})
}
