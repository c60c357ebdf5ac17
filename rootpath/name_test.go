package rootpath

import (
	"net"
	"testing"
)

func TestFold(t *testing.T) {
	for in, want := range map[Name]Name{
		"IQN.2026-08.COM.Example:Node1": "iqn.2026-08.com.example:node1",
		"Straße":                        "strasse",
		"e\u0301\u00adÉ":                "éé",
		"ＩＱＮ．ﬁ":                         "iqn.fi",
		"ΟΔΟΣ-οδος":                     "οδοσ-οδοσ",
		"ı":                             "ı",
	} {
		if got := in.Fold(); got != want || !in.Equal(want) {
			t.Errorf("%q folds to %q, want %q", in, got, want)
		}
	}
	if Name("iqn.a").Equal("iqn.b") {
		t.Error("different names are equal")
	}
}

func TestCheck(t *testing.T) {
	for name, valid := range map[Name]bool{
		"iqn.2026-01.com.example":              true,
		"iqn.2000-01.com.example:nas.Target-1": true,
		"eui.02004567A425678D":                 true,
		"naa.52004567ba64678d":                 true,
		"naa.62004567BA64678D0123456789ABCDEF": true,
		"iqn.2026-13.com.example":              false,
		"iqn.2026-01.":                         false,
		"iqn.2026-01.com.example:a_b":          false,
		"eui.0200":                             false,
		"naa.52004567ba64678z":                 false,
		"plain-name":                           false,
	} {
		if err := name.Check(); (err == nil) != valid {
			t.Errorf("%s: %v, want valid = %v", name, err, valid)
		}
	}
}

func TestEUIName(t *testing.T) {
	got, ok := EUIName(net.HardwareAddr{0x52, 0x54, 0, 0x12, 0x34, 0x56})
	if !ok || got != "eui.525400fffe123456" {
		t.Errorf("got %q, %v", got, ok)
	}
}
