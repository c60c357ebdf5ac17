package uplink

import (
	"errors"
	"fmt"
	"net"
	"testing"

	"golang.org/x/net/dns/dnsmessage"

	"github.com/iscsiboot/iscsiboot/internal/lab"
)

func TestResolver(t *testing.T) {
	r := newRig(t, "")
	r.host.WriteFile(resolvConf, "nameserver 192.0.2.99\n")
	// Of the name servers, .2 does not exist, .3 runs no DNS and .1 denies all.
	r.dnsmasq("192.0.2.1", "dhcp-option=6,192.0.2.2,192.0.2.3,192.0.2.1,192.0.2.4", "dhcp-option=15,storage.example", "local=/#/")
	r.lab.Host("mute", "192.0.2.3")
	records := []string{"no-dhcp-interface=eth0", "local=/#/", "host-record=san.storage.example,192.0.2.10", "cname=alias.storage.example,san.storage.example"}
	for i := range 100 { // too many for a datagram
		records = append(records, fmt.Sprintf("host-record=many.storage.example,198.51.100.%d", i+1))
	}
	r.dnsmasq("192.0.2.4", records...)
	r.start(Config{})
	resolver := r.Resolver()
	r.awaitNames("eth0")

	for _, name := range []string{"san.storage.example", "san", "alias"} {
		addrs, err := resolver.LookupHost(t.Context(), name)
		equal(t, name, fmt.Sprint(addrs, err), "[192.0.2.10] <nil>")
	}
	addrs, err := resolver.LookupHost(t.Context(), "many.storage.example.")
	equal(t, "many", fmt.Sprint(len(addrs), err), "100 <nil>")
	_, err = resolver.LookupHost(t.Context(), "absent.storage.example.")
	if dnsErr, ok := errors.AsType[*net.DNSError](err); !ok || !dnsErr.IsNotFound {
		t.Errorf("an absent name gave %v", err)
	}
}

func TestResolverFallsBackOnTheSystem(t *testing.T) {
	l := lab.New(t)
	l.Host("server", "192.0.2.1").Dnsmasq("dhcp-option=6", "host-record=san.example.com,192.0.2.10")
	host := l.Host("client", "")
	host.WriteFile(resolvConf, "nameserver 192.0.2.1\n")
	contains(t, runChild(t, host, "san.example.com"), "found: [192.0.2.10]")
}

func FuzzParseAnswer(f *testing.F) {
	const question = "\x03san\x00\x00\x01\x00\x01"
	query := parseMessage([]byte("\x00\x07\x01\x00\x00\x01\x00\x00\x00\x00\x00\x00" + question))
	const seed = "\x00\x07\x81\x80\x00\x01\x00\x01\x00\x00\x00\x00" + question +
		"\xc0\x0c\x00\x01\x00\x01\x00\x00\x00\x00\x00\x04\xc0\x00\x02\x0a"
	if parseAnswer([]byte(seed), query) == nil || parseAnswer([]byte("\x00\x08"+seed[2:]), query) != nil ||
		parseAnswer([]byte(seed), query.inDomain("example")) != nil {
		f.Fatal("the seed should answer query 7 about san, and no other")
	}
	f.Add([]byte(seed))
	f.Fuzz(func(t *testing.T, raw []byte) {
		if answer := parseAnswer(raw, query); answer != nil {
			var p dnsmessage.Parser
			header, err := p.Start(answer.asAnswerTo(query))
			if err = errors.Join(err, p.SkipAllQuestions(), p.SkipAllAnswers()); err != nil || header.ID != 7 {
				t.Errorf("the rewritten answer has ID %d and error %v", header.ID, err)
			}
		}
	})
}
