package iscsi

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
)

func TestEncodedPDUsDecodeAlike(t *testing.T) {
	source := rand.NewChaCha8([32]byte{1})
	random := rand.New(source)
	for range 2000 {
		f := framing{headerDigest: random.IntN(2) == 0, dataDigest: random.IntN(2) == 0, maxData: 64}
		data := make([]byte, random.IntN(f.maxData+1))
		_, _ = source.Read(data)
		want := newPDU(opNOPIn|Opcode(random.IntN(0x20)), byte(random.Uint32()), data)
		_, _ = source.Read(want.Header[8:])
		wire := bytes.NewBuffer(append(f.encode(want), "next"...))
		if got, err := f.decode(wire); err != nil || got.Header != want.Header || !bytes.Equal(got.Data, data) || wire.String() != "next" {
			t.Fatalf("with %+v, %x reads as %x, %v, and leaves %q", f, want, got, err, wire)
		}
		if back, err := parseBinary(formatBinary(append(data, 0))); err != nil || !bytes.Equal(back[:len(data)], data) {
			t.Fatalf("%x reads as %x, %v", data, back, err)
		}
	}
}

func TestEncodedTextDecodesAlike(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	for range 2000 {
		var want text
		for range random.IntN(8) {
			want = append(want, pair{fmt.Sprint("Key", random.IntN(4)), []string{"", "Yes", "a=b", "=", " ä,\n"}[random.IntN(5)]})
		}
		if got, err := parseText(want.encode()); err != nil || !slices.Equal(got, want) {
			t.Fatalf("%q reads as %q, %v", want, got, err)
		}
	}
}
