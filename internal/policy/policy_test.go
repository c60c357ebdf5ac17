package policy

import (
	"errors"
	"net/netip"
	"testing"
	"testing/synctest"
	"time"

	"github.com/iscsiboot/iscsiboot/rootpath"
)

func TestDialling(t *testing.T) {
	ranges, domains := []netip.Prefix{netip.MustParsePrefix("192.0.2.0/24"), netip.MustParsePrefix("fe80::/64")}, []string{"example.com"}
	const in, out = "192.0.2.1", "198.51.100.1"
	for _, c := range []struct {
		rules      Rules
		host, addr string
		allowed    bool
	}{
		{Rules{}, "anything", out, true},
		{Rules{Ranges: ranges}, in, in, true},
		{Rules{Ranges: ranges}, out, out, false},
		{Rules{Ranges: ranges}, "san.example.net", "::ffff:" + in, true},
		{Rules{Ranges: ranges}, "san.example.net", out, false},
		{Rules{Ranges: ranges}, "fe80::1%eth0", "fe80::1%eth0", true},
		{Rules{Domains: domains}, "SAN.Example.com.", out, true},
		{Rules{Domains: domains}, "example.com", out, true},
		{Rules{Domains: domains}, "badexample.com", out, false},
		{Rules{Domains: domains}, "example.com.example.net", out, false},
		{Rules{Domains: domains}, in, in, false},
		{Rules{Ranges: ranges, Domains: domains}, in, in, true},
		{Rules{Ranges: ranges, Domains: domains}, "san.example.com", out, false},
		{Rules{Ranges: ranges, Domains: domains}, "san.example.net", in, false},
	} {
		g := New(c.rules, nil)
		err := g.Host(c.host)
		if err == nil {
			err = g.Address(c.host, netip.MustParseAddr(c.addr))
		}
		if (err == nil) != c.allowed || err != nil && !errors.Is(g.LastRefusal(), ErrForbidden) {
			t.Errorf("%+v: %v", c, err)
		}
		if c.allowed && g.Host(c.addr) != nil {
			t.Errorf("%+v: reconnecting to the same address is refused", c)
		}
	}
}

func TestQuarantineExpires(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g, portal := New(Rules{Quarantine: time.Minute}, nil), rootpath.Portal{Host: "192.0.2.1", Port: 3260}
		g.Shun(portal, "Root", errors.New("wrong secret"))
		time.Sleep(59 * time.Second)
		if g.Portal(portal, "root") == nil || g.Portal(portal, "other") != nil {
			t.Error("the quarantine must hold for that target, and no other")
		}
		time.Sleep(time.Second)
		if err := g.Portal(portal, "root"); err != nil {
			t.Error(err)
		}
	})
}
