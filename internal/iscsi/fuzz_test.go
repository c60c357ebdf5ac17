package iscsi

import (
	"bytes"
	"context"
	"encoding/hex"
	"slices"
	"testing"

	"github.com/iscsiboot/iscsiboot/rootpath"
)

// The examples of RFC 7143 appendix A.4.
func TestDigestByteOrder(t *testing.T) {
	for fill, want := range map[byte]string{0x00: "aa36918a", 0xff: "43aba862"} {
		if got := hex.EncodeToString(appendDigest(nil, bytes.Repeat([]byte{fill}, 32))); got != want {
			t.Errorf("32 bytes of %#x: %s, want %s", fill, got, want)
		}
	}
}

func TestEveryFlippedBitFailsItsDigest(t *testing.T) {
	f := framing{true, true, 64}
	wire := f.encode(newPDU(opDataIn, flagFinal, []byte("hello")))
	if p, err := f.decode(bytes.NewReader(wire)); err != nil || string(p.Data) != "hello" {
		t.Fatalf("%q, %v", p.Data, err)
	}
	for bit := range 8 * len(wire) {
		bad := slices.Clone(wire)
		bad[bit/8] ^= 1 << (bit % 8)
		if _, err := f.decode(bytes.NewReader(bad)); err == nil {
			t.Errorf("bit %d flipped unnoticed", bit)
		}
	}
}

func FuzzPDU(f *testing.F) {
	f.Add(framing{true, true, 0}.encode(newPDU(opDataIn, flagFinal, []byte("hello"))), true)
	f.Add(framing{}.encode(newPDU(opLoginResponse, 0, []byte("a=b\x00"))), false)
	f.Fuzz(func(t *testing.T, wire []byte, digests bool) {
		frames := framing{digests, digests, defaultSegment}
		p, err := frames.decode(bytes.NewReader(wire))
		if err != nil || p.Header[4] != 0 {
			return
		}
		if again, err := frames.decode(bytes.NewReader(frames.encode(p))); err != nil || again.Header != p.Header || !bytes.Equal(again.Data, p.Data) {
			t.Fatalf("%+v came back as %+v, %v", p, again, err)
		}
	})
}

// replay is a target that sends its bytes whatever it is asked.
type replay struct{ *bytes.Reader }

func (replay) Send(context.Context, PDU) error { return nil }
func (replay) Close() error                    { return nil }
func (r replay) Receive(context.Context) (PDU, error) {
	return framing{maxData: defaultSegment}.decode(r)
}

func FuzzLogin(f *testing.F) {
	response := func(flags byte, t text) []byte { return framing{}.encode(newPDU(opLoginResponse, flags, t.encode())) }
	done := response(0x87, text{{"MaxBurstLength", "0x1000"}, {"X-new", "1"}, {"TargetPortalGroupTag", "1"}})
	chap := slices.Concat(response(0, text{{"AuthMethod", "CHAP"}}),
		response(0, text{{"CHAP_A", "5"}, {"CHAP_I", "1"}, {"CHAP_C", "0bAAEC"}}),
		response(0x81, text{{"CHAP_N", "target"}, {"CHAP_R", "0x00"}}), done)
	f.Add(done, uint8(0))
	f.Add(chap, uint8(1))
	f.Add(chap, uint8(2))
	f.Fuzz(func(t *testing.T, wire []byte, mode uint8) {
		cfg := Config{Initiator: "I", Target: "T", Offer: DefaultOffer(), Credentials: []rootpath.Credentials{
			{}, {User: "u", Secret: "s"}, {User: "u", Secret: "s", ReverseUser: "target", ReverseSecret: "r"}}[mode%3]}
		target := replay{bytes.NewReader(wire)}
		_, s, err := Connect(t.Context(), rootpath.Portal{}, cfg, func(context.Context, rootpath.Portal) (replay, ISID, error) {
			return target, ISID{}, nil
		})
		if err != nil {
			return
		}
		if cfg.Credentials.ReverseUser != "" {
			t.Fatal("a target that cannot know our challenge passed mutual CHAP")
		}
		if p := s.Params; p.FirstBurstLength < MinLength || p.FirstBurstLength > p.MaxBurstLength ||
			p.MaxBurstLength > cfg.Offer.MaxBurstLength || p.MaxXmitDataSegmentLength < MinLength || p.MaxXmitDataSegmentLength > MaxLength {
			t.Fatalf("the kernel would be given %+v", p)
		}
	})
}

func FuzzTargets(f *testing.F) {
	f.Add([]byte("TargetName=iqn.a\x00TargetAddress=[2001:db8::1]:3260,1\x00TargetAddress=san,2\x00"))
	f.Fuzz(func(t *testing.T, data []byte) {
		targets, _ := parseTargets(data)
		for _, target := range targets {
			if target.Name == "" || len(target.Portals) > maxPortals || slices.Contains(target.Portals, rootpath.Portal{}) {
				t.Fatalf("%+v", target)
			}
		}
	})
}
