package slp

import (
	"bytes"
	"errors"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/iscsiboot/iscsiboot/internal/slp/slptest"
)

func TestRecordingsDecodeAndEncodeAlike(t *testing.T) {
	for _, x := range slptest.Load(t, slptest.ServiceAgent, slptest.DirectoryAgent) {
		for _, data := range [][]byte{x.Request, x.Reply} {
			if len(data) == 0 {
				continue
			}
			m, err := Decode(data)
			if err != nil {
				t.Fatalf("%s: %v", x.Name, err)
			}
			if again, err := m.Encode(); err != nil || !bytes.Equal(again, data) {
				t.Errorf("%s: encoded as %x, %v; recorded %x", x.Name, again, err, data)
			}
		}
	}
}

func TestRecordedFields(t *testing.T) {
	replies := map[string]Message{}
	for _, x := range slptest.Load(t, slptest.DirectoryAgent) {
		replies[x.Name], _ = Decode(x.Reply)
	}
	for name, want := range map[string]Body{
		"wrong-scope":          &SrvRply{Error: ScopeNotSupported},
		"name-server":          &SrvRply{Entries: []URLEntry{{65535, "service:iscsi:sms://192.0.2.1:3205"}}},
		"find-directory-agent": &DAAdvert{Booted: 0x6b2899dc, URL: "service:directory-agent://192.0.2.1", Scopes: []string{"DEFAULT"}},
		"find-service-agent":   &SAAdvert{URL: "service:directory-agent://192.0.2.1", Scopes: []string{"DEFAULT"}},
	} {
		if got := replies[name].Body; !reflect.DeepEqual(got, want) {
			t.Errorf("%s: got %+v, want %+v", name, got, want)
		}
	}
	if !replies["overflow-udp"].Overflow || replies["overflow-tcp"].Overflow {
		t.Error("the overflow flag is misread")
	}
}

// reply builds a SrvRply by hand. Its body starts at offset 16.
func reply(flags, extension byte, body string) []byte {
	return append([]byte{2, 2, 0, 0, byte(16 + len(body)), flags, 0, 0, 0, extension, 0, 7, 0, 2, 'e', 'n'}, body...)
}

const (
	twoEntries = "\x00\x00\x00\x02"
	entryA     = "\x00\x00\x09\x00\x01a\x00"
	entryB     = "\x00\x00\x09\x00\x01b\x00"
	authBlock  = "\x00\x02\x00\x0dtime\x00\x01sXY"
	signedA    = "\x00\x00\x09\x00\x01a\x02" + authBlock + authBlock
	bodyEnd    = 16 + 4 + 7 + 7
)

var (
	both       = &SrvRply{Entries: []URLEntry{{9, "a"}, {9, "b"}}}
	oddReplies = map[string]struct {
		data []byte
		want Body
		err  error
	}{
		"error cut after the code": {reply(0, 0, "\x00\x04"), &SrvRply{Error: 4}, nil},
		"authentication blocks":    {reply(0, 0, twoEntries+signedA+entryB), both, nil},
		"optional extensions":      {reply(0, bodyEnd, twoEntries+entryA+entryB+"\x00\x02\x00\x00\x28x\x80\x01\x00\x00\x00"), both, nil},
		"padding":                  {append(reply(0, 0, twoEntries+entryA+entryB), 0, 0), both, nil},
		"overflow cut in an entry": {reply(0x80, 0, twoEntries+entryA+entryB)[:bodyEnd-2], &SrvRply{Entries: both.Entries[:1]}, nil},
		"cut without overflow":     {reply(0, 0, twoEntries+entryA+entryB)[:bodyEnd-2], nil, ParseError},
		"count too high":           {reply(0, 0, twoEntries+entryA), nil, ParseError},
		"block shorter than its header": {
			reply(0, 0, twoEntries+"\x00\x00\x09\x00\x01a\x01\x00\x02\x00\x01"+entryB), nil, ParseError,
		},
		"mandatory extension": {reply(0, bodyEnd, twoEntries+entryA+entryB+"\x40\x00\x00\x00\x00"), nil, OptionNotUnderstood},
		"extension loop":      {reply(0, bodyEnd, twoEntries+entryA+entryB+"\x00\x02\x00\x00\x22"), nil, ParseError},
		"extension in header": {reply(0, 3, twoEntries+entryA+entryB), nil, ParseError},
		"extension past end":  {reply(0, 200, twoEntries+entryA+entryB), nil, ParseError},
		"version 1":           {[]byte{1, 2, 0, 12}, nil, VerNotSupported},
		"empty":               {nil, nil, ParseError},
	}
)

func TestDecodeOddReplies(t *testing.T) {
	for name, c := range oddReplies {
		m, err := Decode(c.data)
		if !errors.Is(err, c.err) || err == nil && !reflect.DeepEqual(m.Body, c.want) {
			t.Errorf("%s: got %+v, %v; want %+v, %v", name, m.Body, err, c.want, c.err)
		}
	}
}

func TestEncodeRefusesLongField(t *testing.T) {
	if _, err := (Message{Body: &SrvRqst{Predicate: strings.Repeat("x", 1<<16)}}).Encode(); err == nil {
		t.Error("the length wrapped round")
	}
}

func TestReadFrame(t *testing.T) {
	one := reply(0, 0, "\x00\x04")
	stream := bytes.NewReader(slices.Concat(one, one, one[:9]))
	for range 2 {
		if got, err := ReadFrame(stream, len(one)); err != nil || !bytes.Equal(got, one) {
			t.Fatalf("got %x, %v", got, err)
		}
	}
	if _, err := ReadFrame(stream, len(one)); err == nil {
		t.Error("took half a message")
	}
	if _, err := ReadFrame(bytes.NewReader(one), len(one)-1); err == nil {
		t.Error("took a message over the limit")
	}
}

func FuzzDecode(f *testing.F) {
	for _, x := range slptest.Load(f, slptest.DirectoryAgent) {
		f.Add([]byte(x.Request))
		f.Add([]byte(x.Reply))
	}
	for _, c := range oddReplies {
		f.Add(c.data)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		if frame, err := ReadFrame(bytes.NewReader(data), 4096); err == nil && !bytes.HasPrefix(data, frame) {
			t.Fatalf("frame %x", frame)
		}
		m, err := Decode(data)
		if err != nil {
			return
		}
		encoded, err := m.Encode()
		if err != nil {
			t.Fatal(err)
		}
		if again, err := Decode(encoded); err != nil || !reflect.DeepEqual(again, m) {
			t.Fatalf("%+v became %+v, %v", m.Body, again.Body, err)
		}
	})
}
