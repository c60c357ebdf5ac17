package exports

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"github.com/iscsiboot/iscsiboot/internal/slp"
)

// The tests in package test read real targets.

func TestBootRules(t *testing.T) {
	portals := []netip.AddrPort{netip.MustParseAddrPort("192.0.2.1:3260")}
	exports := []Export{
		{Target: "open", Portals: portals, Access: []Access{{}}},
		{Target: "root-a", Portals: portals, Access: []Access{{Names: []string{"a"}}}},
		{Target: "data", Portals: portals, Access: []Access{{Names: []string{"a"}}, {Names: []string{"b"}}}},
		{Target: "trap", Portals: portals, Access: []Access{{Names: []string{"ANY"}}, {Names: []string{"iscsi"}}}},
	}
	for flags, want := range map[string]struct{ lists, warning string }{
		"":                {},
		"acl":             {"root-a:a data:a,b", "a may boot from 2 targets, and tries data first"},
		"ROOT-*":          {"root-a:a", ""},
		"open":            {"", "--boot open lets no host boot"},
		"open=any root-a": {"open:any root-a:a", ""},
		"open=c,d":        {"open:c,d", ""},
		"data=B,c":        {"data:b", ""},
		"data=any":        {"data:a,b", ""},
		"trap=any":        {"", "lets no host boot"},
	} {
		var rules []BootRule
		for flag := range strings.FieldsSeq(flags) {
			rule, err := ParseBootRule(flag)
			if err != nil {
				t.Fatal(err)
			}
			rules = append(rules, rule)
		}
		regs, warnings := Advertise(exports, rules, nil)
		var lists []string
		for _, r := range regs {
			if last := r.Attributes[len(r.Attributes)-1]; last.Tag == slp.AttrBootList {
				lists = append(lists, r.Attributes[0].Values[0]+":"+strings.Join(last.Values, ","))
			}
		}
		got, warning := strings.Join(lists, " "), strings.Join(warnings, "\n")
		if got != want.lists || !strings.Contains(warning, want.warning) || want.warning == "" && warning != "" {
			t.Errorf("--boot %s: %q with warnings %q, want %+v", flags, got, warning, want)
		}
	}
	for _, bad := range []string{"", "=a", "t=", "t=a,", "a,b", "[", "t=*"} {
		if _, err := ParseBootRule(bad); err == nil {
			t.Errorf("--boot %q was accepted", bad)
		}
	}
}

func TestNamesSurviveTheURL(t *testing.T) {
	const name = "iqn.a:straße_1"
	regs, _ := Advertise([]Export{{Target: name, Portals: []netip.AddrPort{netip.MustParseAddrPort("[2001:db8::1]:860")}, Access: []Access{{}}}}, nil, nil)
	if u, err := slp.ParseTargetURL(regs[0].URL); err != nil || u.Name != name || u.Portal.String() != "[2001:db8::1]:860" {
		t.Errorf("%s reads as %+v, %v", regs[0].URL, u, err)
	}
}

func TestTgtACL(t *testing.T) {
	for acl, want := range map[string]string{
		"":                              "[]",
		"iqn.a:h":                       "[{[iqn.a:h] [] []}]",
		"192.0.2.7 ALL":                 "[{[] [] []}]",
		"ALL short":                     "[{[short] [] []} {[] [] []}]",
		"iqn.a:h ALL":                   "[{[iqn.a:h ALL] [] []}]",
		"host.example.com 192.0.2.0/24": "[{[] [192.0.2.0/24] []}]",
		"[2001:db8::]/64 iqn.a:h":       "[{[iqn.a:h] [] []} {[] [2001:db8::/64] []}]",
	} {
		if got := fmt.Sprint((&tgtTarget{acl: strings.Fields(acl)}).access()); got != want {
			t.Errorf("%q: %s, want %s", acl, got, want)
		}
	}
}
