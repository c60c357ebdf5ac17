package rootpath

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"testing"
)

func pick[T any](random *rand.Rand, choices ...T) T { return choices[random.IntN(len(choices))] }

// anyLUN has many groups of zeros, which the short form leaves out.
func anyLUN(random *rand.Rand) (lun LUN) {
	for i := range lun {
		lun[i] = pick(random, 0, 0, byte(random.Uint32()))
	}
	return lun
}

func TestEverySpellingOfALUNReadsBack(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	for range 10000 {
		lun := anyLUN(random)
		for _, text := range []string{lun.String(), lun.Short()} {
			if got, err := parseLUN(text); err != nil || got != lun || LUNFromLinux(lun.Linux()) != lun {
				t.Fatalf("% x prints as %s, which reads as %v, %v", lun[:], text, got, err)
			}
		}
	}
}

func TestAPrintedPathReadsBack(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for range 10000 {
		v6 := [16]byte{0x20, 0x01, 0x0d, 0xb8}
		v6[4+random.IntN(12)] = byte(random.Uint32())
		want := Path{LUN: anyLUN(random), PortGiven: random.IntN(2) == 0, Portal: Portal{Port: DefaultPort,
			Host: pick(random, "", fmt.Sprint("192.0.2.", 1+random.IntN(254)), netip.AddrFrom16(v6).String(), "fe80::1%eth0", "san", "naa.example.com")}}
		if want.PortGiven {
			want.Port = uint16(1 + random.IntN(65535))
		}
		want.LUNField = pick(random, want.LUN.String(), want.LUN.Short())
		if want.Target = pick[Name](random, "", "iqn.2026-01.com.example", "eui.02004567a425678d", "disk"); len(want.Target) > 4 {
			for range random.IntN(4) { // colons and numbers, which look like further fields
				want.Target += pick[Name](random, ":", ":6", ":3260", ":iqn.x", "@", ".ä", ":Root")
			}
		}
		if got, err := Parse(want.String()); err != nil || got != want {
			t.Fatalf("%#v prints as %s, which reads as %#v, %v", want, want, got, err)
		}
	}
}
