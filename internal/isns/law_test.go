package isns

import (
	"bytes"
	"encoding/binary"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
)

// A response is a request with another function and a status, cut into PDUs anywhere.
func TestEncodedAttributesDecodeAlike(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	for range 2000 {
		tr := transaction{funcQuery, uint16(random.Uint32())}
		name, n := strings.Repeat("n", random.IntN(224)), random.Uint32()
		want := []attribute{text(tagName, name), number(tagGroupTag, n), {tagAlias, nil}}
		payload := append(make([]byte, 4), tr.encode(want)[headerSize:]...)
		var wire []byte
		for sequence := uint16(0); len(payload) > 0; sequence++ {
			length, flags := 1+random.IntN(len(payload)), uint16(0)
			if length == len(payload) {
				flags = flagLast
			}
			wire, _ = binary.Append(wire, binary.BigEndian, []uint16{version, tr.function | funcResponse, uint16(length), flags, tr.id, sequence})
			wire, payload = append(wire, payload[:length]...), payload[length:]
		}
		payload, err := tr.read(bytes.NewReader(wire))
		if err != nil {
			t.Fatal(err)
		}
		got, err := parseResponse(payload)
		same := slices.EqualFunc(got, want, func(a, b attribute) bool { return a.tag == b.tag && bytes.Equal(a.value, b.value) })
		if err != nil || !same || got[0].text() != name || got[1].number() != n {
			t.Fatalf("%v reads as %v, %v", want, got, err)
		}
	}
}
