package slp

import (
	"math/rand/v2"
	"reflect"
	"testing"
)

func TestEncodedMessagesDecodeAlike(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	text := func() string {
		runes := make([]rune, 1+random.IntN(20))
		for i := range runes {
			runes[i] = rune(random.IntN(0x100))
		}
		escaped := Escape(string(runes))
		if back, err := Unescape(escaped); err != nil || back != string(runes) {
			t.Fatalf("%q is escaped as %q, which reads as %q, %v", runes, escaped, back, err)
		}
		return escaped
	}
	list := func() (items []string) {
		for range random.IntN(4) {
			items = append(items, text())
		}
		return items
	}
	for range 500 {
		for _, body := range []Body{
			&SrvRqst{list(), text(), list(), text(), text()},
			&SrvRply{Entries: []URLEntry{{uint16(random.Uint32()), text()}, {0, text()}}},
			&SrvAck{ErrorCode(random.IntN(16))},
			&AttrRqst{list(), text(), list(), list(), text()},
			&AttrRply{Attributes: text()},
			&DAAdvert{0, random.Uint32(), text(), list(), text(), list()},
			&SrvTypeRqst{list(), []*string{nil, new(""), new(text())}[random.IntN(3)], list()},
			&SrvTypeRply{Types: list()},
			&SAAdvert{text(), list(), text()},
		} {
			want := Message{Header{random.IntN(2) == 0, random.IntN(2) == 0, uint16(random.Uint32()), "en-GB"}, body}
			wire, err := want.Encode()
			if err != nil {
				t.Fatal(err)
			}
			if got, err := Decode(wire); err != nil || !reflect.DeepEqual(got, want) {
				t.Fatalf("%+v reads as %+v, %v", want.Body, got.Body, err)
			}
		}
	}
}
