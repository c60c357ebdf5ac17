package sa

import (
	"strings"
	"testing"

	"github.com/iscsiboot/iscsiboot/internal/slp"
)

func sampleAttributes() attributes {
	attrs := attributes{"keyword": nil}
	for tag, list := range map[string]string{
		"x": "1,2,3", "y": "0,1", "n": "3432", "s": "34foo", "flag": "TRUE", "alias": " Root   Disk ",
		"name": "iqn.a:Straße", "odd": "a(*)", "blob": "\xff\x00A",
	} {
		for v := range strings.SplitSeq(list, ",") {
			attrs[tag] = append(attrs[tag], newValue(v))
		}
	}
	return attrs
}

var filters = map[string][]string{
	"match": {
		"", "(x=3)", "(X=03)", "(!(Y=0))", "(keyword=*)", "(|(x=33)(s=34FOO))", "(s=34*)", "(n>=999)", "(s<=4a)",
		"(&(x<=1)(n>=1000))", "(flag=true)", "(alias=root disk)", "(alias=root *)", "(alias=*o*t d*k)", "(alias~=ROOT DISK)",
		"(name=iqn.a:strasse)", `(name=iqn.a:stra\c3\9fe)`, `(odd=a\28\2a\29)`, `(blob=\ff\00\41)`, "(!(absent=1))",
		"(!(&(n=3432)(s=x)))", "(!(!(n=3432)))", " (& (x=1) (y=1) ) ", "&(x=1)(y=1)",
	},
	"no match": {
		"(x=4)", "(n=34*)", "(flag=33)", "(flag>=true)", "(keyword=a)", "(absent=*)", "(!(keyword=*))", "(!(n=3432))",
		"(n<=999)", "(n<=a)", "(alias=root)", "(alias=roo *)", "(s=34f*foo)", `(alias=root\2a)`, `(blob=\ff\00\61)`,
		"(&(x=1)(y=2))", "(!(|(n=3432)(s=x)))",
	},
	"error": {
		"(", "()", "(x)", "(=1)", "(x=1", "(x=1))", "(x=1)(y=1)", "(&)", "(!)", "(!(x=1)(y=1))", "(x>=1*)", "(x<1)", `(x=\4)`,
		`(x=a\ff)`, "(x=a(b)", strings.Repeat("(!", maxFilterDepth) + "(x=1)" + strings.Repeat(")", maxFilterDepth),
		"(|" + strings.Repeat("(x=1)", maxFilterTerms+1) + ")", "(x=" + strings.Repeat("a*", maxFilterTerms) + ")",
	},
}

func TestFilter(t *testing.T) {
	attrs := sampleAttributes()
	for want, predicates := range filters {
		for _, predicate := range predicates {
			got := "no match"
			f, err := parseFilter(predicate)
			if err != nil {
				got = "error"
			} else if f.matches(attrs) {
				got = "match"
			}
			if got != want {
				t.Errorf("%s: %s (%v), want %s", predicate, got, err, want)
			}
		}
	}
}

func FuzzFilter(f *testing.F) {
	for _, predicates := range filters {
		for _, predicate := range predicates {
			f.Add(predicate)
		}
	}
	attrs := sampleAttributes()
	f.Fuzz(func(t *testing.T, s string) {
		if f, err := parseFilter(s); err == nil {
			f.matches(attrs)
		}
		// Whatever a name holds, escaped it is one term that finds that name.
		s = strings.TrimSpace(strings.ToValidUTF8(s, "?"))
		f, err := parseFilter(slp.Equals("a", s))
		if err != nil || !f.matches(attributes{"a": {newValue(s)}}) {
			t.Fatalf("%q does not find itself: %v", s, err)
		}
	})
}
