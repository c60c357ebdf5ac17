package dhcp

import (
	"fmt"
	"testing"

	"github.com/iscsiboot/iscsiboot/internal/lab"
)

const testRootPath6 = "iscsi:[2001:db8::1]:::1:iqn.2026-01.com.example:root"

// The link has just come up, so its address is tentative at first.
func TestDnsmasq6(t *testing.T) {
	l := lab.New(t)
	l.Host("server", "2001:db8::1").Dnsmasq("dhcp-range=2001:db8::50,2001:db8::50,1h", `dhcp-option=option6:59,"`+testRootPath6+`"`,
		"dhcp-option=option6:23,[2001:db8::53]", "dhcp-option=option6:24,a.example.com,example.net")
	ctx, client := newClient(t, l)
	options := func(lease *Lease, err error) *Lease {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
		if got := fmt.Sprint(lease.RootPath, lease.DNS, lease.Domains); got != testRootPath6+"[2001:db8::53] [a.example.com example.net]" {
			t.Errorf("options: %s", got)
		}
		return lease
	}
	lease := options(Client6(client).Solicit(ctx, nil))
	if got := fmt.Sprint(lease, lease.Duration); got != "2001:db8::50/128, from DHCPv6 server fe80::5054:ff:fe00:1 1h0m0s" {
		t.Errorf("leased %s", got)
	}
	if lease := options(Client6(client).Inform(ctx)); lease.Addr.IsValid() || lease.Duration != 0 {
		t.Errorf("Inform gave %v for %v", lease, lease.Duration)
	}
}
