package test

import (
	"os"
	"testing"

	"github.com/iscsiboot/iscsiboot/internal/lab"
)

// TestDHCPExamples gives the manual's files to their servers. They reserve an
// address for the second interface that a lab makes.
func TestDHCPExamples(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		file            string
		start           func(*lab.Host, string) *lab.Process
		address, portal string
	}{
		{"bootptab", (*lab.Host).Bootpd, "192.0.2.50/24", "192.0.2.1"},
		{"kea-dhcp6.conf", (*lab.Host).Kea6, "2001:db8::50/128", "2001:db8::1"},
	} {
		t.Run(c.file, func(t *testing.T) {
			t.Parallel()
			config, err := os.ReadFile("../docs/examples/" + c.file)
			if err != nil {
				t.Fatal(err)
			}
			l := lab.New(t)
			server, h := l.Host("server", "192.0.2.1 2001:db8::1"), l.Host("host", "")
			c.start(server, string(config))
			if c.file == "kea-dhcp6.conf" {
				l.Router("2001:db8::2").Dnsmasq("dhcp-range=2001:db8::,static", "enable-ra")
			}
			expectCandidates(t, agent(t, h, "resolve", "--json"), candidate{c.portal, 3260, 1, rootName, "dhcp"})
			contains(t, h.Must("ip", "address", "show", "eth0"), c.address)
		})
	}
}
