package sa

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/iscsiboot/iscsiboot/internal/slp"
)

func rack(t testing.TB, targets int) *Agent {
	var text strings.Builder
	for i := range targets {
		fmt.Fprintf(&text, "service:iscsi:target://192.0.2.1/iqn.a:t%d\nboot-list=iqn.a:h%[1]d\nportal-group=%d\nauth-addr=192.0.%[2]d.0/24\nauth-cred=any\n\n", i, i%4)
	}
	return newAgent(t, text.String())
}

func TestIndexKeepsEveryMatch(t *testing.T) {
	agent := rack(t, 100)
	for predicate, want := range map[string]struct{ tried, matched int }{
		"(boot-list=IQN.A:h7)":                           {1, 1},
		"(boot-list=nobody)":                             {0, 0},
		"(portal-group=01)":                              {25, 25},
		"(&(auth-cred=any)(boot-list=iqn.a:h7))":         {1, 1},
		"(&(auth-addr=192.0.3.9)(boot-list=iqn.a:h7))":   {1, 1},
		"(|(portal-group=3)(iscsi-name=iqn.a:t7))":       {25, 25},
		"(|(boot-list=iqn.a:h7)(boot-list=*h8))":         {100, 2},
		"(!(boot-list=iqn.a:h7))":                        {100, 99},
		"(!(|(!(boot-list=iqn.a:h7))(portal-group=1)))":  {1, 1},
		"(!(&(!(boot-list=iqn.a:h7))(portal-group<=2)))": {100, 25},
		"(auth-addr=192.0.2.200)":                        {100, 25},
	} {
		f, err := parseFilter(predicate)
		if err != nil {
			t.Fatal(err)
		}
		matching := func(list []*service) []*service {
			return slices.DeleteFunc(slices.Clone(list), func(s *service) bool { return !f.matches(s.attributes) })
		}
		tried := agent.candidates(f)
		if got := matching(tried); len(tried) != want.tried || len(got) != want.matched || !slices.Equal(got, matching(agent.services)) {
			t.Errorf("%s: tried %d and matched %d, want %+v", predicate, len(tried), len(got), want)
		}
	}
}

func BenchmarkAnswer(b *testing.B) {
	request, _ := slp.Message{Header: slp.Header{Language: "en"}, Body: &slp.SrvRqst{
		Type: slp.TypeTarget, Scopes: []string{"default"}, Predicate: "(boot-list=iqn.a:h7)",
	}}.Encode()
	for _, targets := range []int{1000, 10000} {
		agent := rack(b, targets)
		b.Run(fmt.Sprint(targets), func(b *testing.B) {
			for b.Loop() {
				agent.answer(request, unicast)
			}
		})
	}
}

func TestURLsSuitThePeer(t *testing.T) {
	addrs := func(list string) (all []netip.Addr) {
		for s := range strings.FieldsSeq(list) {
			all = append(all, netip.MustParseAddr(s))
		}
		return all
	}
	for _, c := range []struct{ portal, peer, want string }{
		{"0.0.0.0:860", "192.0.2.9", "192.0.2.1:860 192.0.2.2:860"},
		{"[::]", "2001:db8::9", "[2001:db8::1]"},
		{"127.0.0.1", "192.0.2.9", ""},
		{"127.0.0.1", "127.0.0.1", "127.0.0.1"},
		{"[fe80::1]", "fe80::9", "[fe80::1]"},
		{"[fe80::1]", "2001:db8::9", ""},
		{"[fe80::2]", "fe80::9", ""}, // ours, on another link
		{"san.example.com", "fe80::9", "san.example.com"},
	} {
		via := arrival{Peer: addrs(c.peer)[0], Own: addrs("fe80::1 fe80::2"), OnLink: addrs("fe80::1"), Reachable: addrs("192.0.2.1 192.0.2.2 2001:db8::1")}
		urls := newAgent(t, slp.TypeTarget+"://"+c.portal+"/t").services[0].urls(via)
		if got := strings.NewReplacer(slp.TypeTarget+"://", "", "/t", "").Replace(strings.Join(urls, " ")); got != c.want {
			t.Errorf("%s for %s: %q, want %q", c.portal, c.peer, got, c.want)
		}
	}
}

func TestLimiter(t *testing.T) {
	now, source := time.Now(), netip.MustParseAddr("192.0.2.9")
	l := newLimiter(now)
	for _, step := range []struct {
		idle time.Duration
		want int
	}{{0, 200}, {0, 0}, {time.Second, 50}, {time.Hour, 200}} {
		now = now.Add(step.idle)
		got := 0
		for ; got < 1000 && l.allows(source, now); got++ {
			l.charge(source, now)
		}
		if got != step.want {
			t.Errorf("after %v: %d replies, want %d", step.idle, got, step.want)
		}
	}
}
