package sa

import (
	"bytes"
	"net/netip"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/iscsiboot/iscsiboot/internal/slp"
	"github.com/iscsiboot/iscsiboot/internal/slp/slptest"
)

var unicast = arrival{Local: netip.MustParseAddr("192.0.2.1"), Own: []netip.Addr{netip.MustParseAddr("198.51.100.1")}}

func newAgent(t testing.TB, text string) *Agent {
	t.Helper()
	file, err := parse(text)
	if err != nil {
		t.Fatal(err)
	}
	return NewAgent(file.Registrations, nil)
}

func TestAnswer(t *testing.T) {
	agent := newAgent(t, first+"scopes=one\nalias=a\\2cb\nx-fast\nportal-group=1\nboot-list=h\nauth-cred=chap/u\n\n"+
		url+"2,en,9\nscopes=Two\nportal-group=1,2\n\nservice:other://h,de,9\nscopes=one\na=1\n")
	one, both := []string{"ONE"}, []string{"x", "one", "two"}
	entries := []slp.URLEntry{{Lifetime: 65535, URL: url}, {Lifetime: 9, URL: url + "2"}}
	for name, c := range map[string]struct {
		request, want slp.Body
		multicast     bool // it gets the same reply by multicast, and otherwise none
	}{
		"one scope":        {&slp.SrvRqst{Type: slp.TypeTarget, Scopes: one}, &slp.SrvRply{Entries: entries[:1]}, true},
		"abstract type":    {&slp.SrvRqst{Type: "service:iSCSI", Scopes: both}, &slp.SrvRply{Entries: entries}, true},
		"part of a type":   {&slp.SrvRqst{Type: "service:isc", Scopes: both}, &slp.SrvRply{}, false},
		"no type":          {&slp.SrvRqst{Scopes: one}, &slp.SrvRply{Error: slp.ParseError}, false},
		"no scope":         {&slp.SrvRqst{Type: slp.TypeTarget}, &slp.SrvRply{Error: slp.ScopeNotSupported}, false},
		"bad filter":       {&slp.SrvRqst{Type: slp.TypeTarget, Scopes: one, Predicate: "(("}, &slp.SrvRply{Error: slp.ParseError}, false},
		"signature wanted": {&slp.SrvRqst{Type: slp.TypeTarget, Scopes: one, SPI: "k"}, &slp.SrvRply{Error: slp.AuthenticationUnknown}, false},
		"other language":   {&slp.SrvRqst{Type: "service:other", Scopes: one, Predicate: "(a=1)"}, &slp.SrvRply{Error: slp.LanguageNotSupported}, false},
		"answered before":  {&slp.SrvRqst{Responders: []string{"x", "198.51.100.1"}, Type: slp.TypeTarget, Scopes: one}, nil, false},
		"advert": {
			&slp.SrvRqst{Type: slp.TypeServiceAgent},
			&slp.SAAdvert{URL: "service:service-agent://192.0.2.1", Scopes: []string{"one", "Two"}}, true,
		},
		"attributes": {
			&slp.AttrRqst{URL: url, Scopes: one},
			&slp.AttrRply{Attributes: `(alias=a\2cb),x-fast,(portal-group=1),(iscsi-name=iqn.a:t)`}, true,
		},
		"attributes of a type": {
			&slp.AttrRqst{URL: slp.TypeTarget, Scopes: both, Tags: []string{"PORTAL*"}},
			&slp.AttrRply{Attributes: "(portal-group=1,2)"}, true,
		},
		"policy by name":   {&slp.AttrRqst{URL: url, Scopes: one, Tags: []string{"boot-list", "auth-*"}}, &slp.AttrRply{}, false},
		"registration":     {&slp.Unsupported{ID: slp.FuncSrvReg}, &slp.SrvAck{Error: slp.MsgNotSupported}, false},
		"withdrawal":       {&slp.Unsupported{ID: slp.FuncSrvDeReg}, &slp.SrvAck{Error: slp.MsgNotSupported}, false},
		"types":            {&slp.SrvTypeRqst{Scopes: both}, &slp.SrvTypeRply{Types: []string{slp.TypeTarget, "service:other"}}, true},
		"types of IANA":    {&slp.SrvTypeRqst{Scopes: []string{"two"}, Authority: new("")}, &slp.SrvTypeRply{Types: []string{slp.TypeTarget}}, true},
		"a vendor's types": {&slp.SrvTypeRqst{Scopes: both, Authority: new("acme")}, &slp.SrvTypeRply{}, false},
		"a reply":          {&slp.SrvRply{}, nil, false},
	} {
		header := slp.Header{XID: 5, Language: "en-GB"}
		request, _ := slp.Message{Header: header, Body: c.request}.Encode()
		reply, summary := agent.answer(request, unicast)
		if got, _ := slp.Decode(reply); !reflect.DeepEqual(got.Body, c.want) || reply != nil && got.Header != header {
			t.Errorf("%s: got %+v %+v (%s), want %+v", name, got.Header, got.Body, summary, c.want)
		}
		if !c.multicast {
			reply = nil
		}
		via := unicast
		via.Multicast = true
		if got, _ := agent.answer(request, via); !bytes.Equal(got, reply) {
			t.Errorf("%s by multicast: got %x, want %x", name, got, reply)
		}
	}
}

func FuzzAnswer(f *testing.F) {
	for _, x := range slptest.Load(f, slptest.ServiceAgent) {
		f.Add([]byte(x.Request))
	}
	agent := newAgent(f, slptest.Registrations(f))
	f.Fuzz(func(t *testing.T, request []byte) {
		reply, _ := agent.answer(slices.Clip(request), unicast)
		if reply == nil {
			return
		}
		if _, err := slp.Decode(reply); err != nil || len(reply) > slp.MTU || bytes.Contains(reply, []byte("(boot-list=")) {
			t.Fatalf("reply %q: %v", reply, err)
		}
		if again, _ := agent.answer(reply, unicast); again != nil {
			t.Fatal("a reply was answered")
		}
	})
}

func TestAnOversizedAttributeCostsOnlyItself(t *testing.T) {
	agent := newAgent(t, first+"alias="+strings.Repeat("x", 2000)+"\nportal-group=1\n")
	request, _ := slp.Message{Header: slp.Header{Language: "en"}, Body: &slp.AttrRqst{URL: url, Scopes: []string{"default"}}}.Encode()
	reply, _ := agent.answer(request, unicast)
	got, err := slp.Decode(reply)
	if want := (&slp.AttrRply{Attributes: "(portal-group=1),(iscsi-name=iqn.a:t)"}); err != nil || !got.Overflow || !reflect.DeepEqual(got.Body, want) {
		t.Errorf("got %+v %.200v, %v", got.Header, got.Body, err)
	}
}
