package rootpath

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
)

const root = "iqn.2026-01.com.example:root"

func rows(t testing.TB) [][]string {
	t.Helper()
	data, err := os.ReadFile("../testdata/rootpaths.tsv")
	if err != nil {
		t.Fatal(err)
	}
	var rows [][]string
	for line := range strings.Lines(string(data)) {
		if !strings.HasPrefix(line, "#") {
			rows = append(rows, strings.Split(strings.TrimSuffix(line, "\n"), "\t"))
		}
	}
	return rows
}

func TestReferenceTable(t *testing.T) {
	for _, row := range rows(t) {
		p, err := Parse(row[0])
		if want, bad := strings.CutPrefix(row[1], "error: "); bad {
			want, _, _ = strings.Cut(want, ";")
			if err == nil || !strings.Contains(err.Error(), want) {
				t.Errorf("%s: error %v, want one about %q", row[0], err, want)
			}
			continue
		}
		got := []string{p.Host, fmt.Sprint(p.Port), p.LUN.String(), fmt.Sprint(p.LUN.Linux()), string(p.Target)}
		if diff := cmp.Diff(row[1:], got); err != nil || diff != "" {
			t.Errorf("%s: error %v\n%s", row[0], err, diff)
		}
	}
}

func TestLiberalSpellings(t *testing.T) {
	plain := Path{Portal: Portal{"192.0.2.1", 3260}, Target: root}
	with := func(change func(*Path)) Path { p := plain; change(&p); return p }
	for in, want := range map[string]Path{
		"ISCSI:192.0.2.1:TCP:::" + root:                plain,
		"iscsi:192.0.2.1::::" + root + "\x00\x00":      plain,
		` "iscsi:192.0.2.1::::` + root + "\"\r\n":      plain,
		"iscsi:[::ffff:192.0.2.1]::::" + root:          plain,
		"iscsi:192.0.2.1:::eth1::" + root:              with(func(p *Path) { p.Netdev = "eth1" }),
		"iscsi:192.0.2.1:::i0:eth1::":                  with(func(p *Path) { p.Iface, p.Netdev, p.Target = "i0", "eth1", "" }),
		"iscsi:naa.example.com::::" + root:             with(func(p *Path) { p.Host = "naa.example.com" }),
		"iscsi:[fe80::1%eth0]::::" + root:              with(func(p *Path) { p.Host = "fe80::1%eth0" }),
		"iscsi:::3261:i0:eth1::" + root:                {Portal: Portal{"", 3261}, PortGiven: true, Iface: "i0", Netdev: "eth1", Target: root},
		"iscsi:@192.0.2.1::::a@b":                      with(func(p *Path) { p.Target = "a@b" }),
		"iscsi:192.0.2.1::::foo:2:bar":                 with(func(p *Path) { p.Target = "foo:2:bar" }),
		"iscsi:192.0.2.1::::IQN.2026-01.com.example:A": with(func(p *Path) { p.Target = "IQN.2026-01.com.example:A" }),
		"iscsi:u:s:ru:rs@192.0.2.1::::" + root:         with(func(p *Path) { p.Credentials = Credentials{"u", "s", "ru", "rs"} }),
	} {
		if got, err := Parse(in); err != nil || got != want {
			t.Errorf("Parse(%q) = %+v, %v\nwant %+v", in, got, err, want)
		}
	}
}

func TestErrorsNameTheFieldAndShowTheForm(t *testing.T) {
	for _, c := range []struct{ in, field, text string }{
		{"iscsi:192.0.2.1:" + root, "", "write iscsi:192.0.2.1::::" + root},
		{"iscsi:192.0.2.1:3261:1:" + root, "", "write iscsi:192.0.2.1::3261:1:" + root},
		{"iscsi:" + root, "", "write iscsi:::::" + root},
		{"iscsi:192.0.2.1", "", "write iscsi:192.0.2.1::::"},
		{"iscsi:192.0.2.1:::::::" + root, "", "too many fields"},
		{"iscsi:192.0.2.1:::::plain", "", "too many fields"},
		{"iscsi:2001:db8::2::::" + root, "server", "write iscsi:[2001:db8::2]::::" + root},
		{"iscsi:fe80::2::::" + root, "server", "write iscsi:[fe80::2]::::" + root},
		{"iscsi:192.0.2.256::::" + root, "server", "four numbers"},
		{"iscsi:$(reboot)::::" + root, "server", "host name"},
		{"iscsi:192.0.2.1:3260:::" + root, "protocol", "write 6"},
		{"iscsi:192.0.2.1::0::" + root, "port", "1 to 65535"},
		{"iscsi:192.0.2.1:::1::" + root, "interface", "a colon too many"},
		{"iscsi:192.0.2.1:::0x1:" + root, "LUN", "a for LUN 10"},
		{"iscsi:192.0.2.1:::1-2-3-4-5:" + root, "LUN", "four groups"},
		{"iscsi:192.0.2.1::::a\nb", "target", `'\n'`},
		{"iscsi:192.0.2.1::::" + strings.Repeat("a", 224), "target", "223"},
		{"iscsi:user@192.0.2.1::::" + root, "credentials", "user:secret@"},
		{"iscsi:u:same:r:same@192.0.2.1::::" + root, "credentials", "different secret"},
		{"nfs:192.0.2.1:/srv", "scheme", "not an iSCSI root path"},
	} {
		_, err := Parse(c.in)
		var syntax *SyntaxError
		if !errors.As(err, &syntax) || syntax.Field != c.field || !strings.Contains(err.Error(), c.text) {
			t.Errorf("Parse(%q): %v\nwant field %q and %q", c.in, err, c.field, c.text)
		}
	}
}

func TestSecretsNeverShow(t *testing.T) {
	for _, in := range []string{
		"iscsi:u:hush1:r:hush2@192.0.2.1::::" + root,
		"iscsi:u:hush1@192.0.2.1:17:::" + root,
		"iscsi:u:hush1@192.0.2.1:" + root,
		"iscsi:u:hush1@hush2@192.0.2.1::::" + root,
		"iscsi:u:hush1:hush2@192.0.2.1::::" + root,
		"iscsi:@u:hush1@192.0.2.1::::" + root,
		"isci:u:hush1@192.0.2.1::::" + root,
	} {
		p, err := Parse(in)
		encoded, _ := json.Marshal(p)
		if out := fmt.Sprintf("%v %#v %q %v %s", p, p, p.Credentials, err, encoded); strings.Contains(out, "hush") {
			t.Errorf("%s shows as %s", in, out)
		}
	}
}

func TestPortals(t *testing.T) {
	for in, want := range map[string]string{
		"192.0.2.1":            "192.0.2.1:3260",
		"san.example.com:3261": "san.example.com:3261",
		"[2001:DB8:0::1]":      "[2001:db8::1]:3260",
		"[2001:db8::1]:1":      "[2001:db8::1]:1",
		"2001:db8::1":          "", ":3260": "", "a b": "", "[x]": "", "a:65536": "",
	} {
		p, err := ParsePortal(in)
		if (err != nil) != (want == "") || err == nil && p.String() != want {
			t.Errorf("ParsePortal(%q) = %v, %v; want %q", in, p, err, want)
		}
	}
}

func FuzzParse(f *testing.F) {
	for _, row := range rows(f) {
		f.Add(row[0])
	}
	f.Fuzz(func(t *testing.T, s string) {
		p, err := Parse(s)
		if err != nil {
			return
		}
		again, err := Parse(p.String())
		if err != nil || again.Portal != p.Portal || again.LUN != p.LUN || again.Target != p.Target {
			t.Fatalf("%q prints as %q, which reads as %+v, %v", s, p, again, err)
		}
		if short, err := parseLUN(p.LUN.Short()); err != nil || short != p.LUN || LUNFromLinux(p.LUN.Linux()) != p.LUN {
			t.Fatalf("LUN %v does not survive its other spellings", p.LUN)
		}
	})
}
