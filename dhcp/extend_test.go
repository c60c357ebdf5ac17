package dhcp

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/iscsiboot/iscsiboot/internal/lab"
)

// family lets one test run on both protocols, against Kea.
type family struct {
	name, file, addr, other, server string
	port                            int
	start                           func(*lab.Host, string) *lab.Process
	get, extend                     func(Client, context.Context, *Lease) (*Lease, error)
	renew, rebind                   string // packet filters
}

func families() []family {
	const request = "dhcp.option.dhcp == 3 && dhcp.ip.client == 192.0.2.50 && !dhcp.option.requested_ip_address && !dhcp.option.dhcp_server_id"
	return []family{{
		"udp4", "kea-dhcp4.conf", "192.0.2.50", "192.0.2.51", "192.0.2.1", clientPort,
		(*lab.Host).Kea4, Client.Discover, Client.Extend,
		request + " && ip.dst == 192.0.2.1", request + " && ip.dst == 255.255.255.255",
	}, {
		"udp6", "kea-dhcp6.conf", "2001:db8::50", "2001:db8::51", "fe80::5054:ff:fe00:1", clientPort6,
		(*lab.Host).Kea6,
		func(c Client, ctx context.Context, held *Lease) (*Lease, error) { return Client6(c).Solicit(ctx, held) },
		func(c Client, ctx context.Context, held *Lease) (*Lease, error) { return Client6(c).Extend(ctx, held) },
		"dhcpv6.msgtype == 5", "dhcpv6.msgtype == 6",
	}}
}

// stored returns l as a later process reads it.
func stored(t *testing.T, l *Lease) *Lease {
	t.Helper()
	var read Lease
	data, err := json.Marshal(l)
	if err = errors.Join(err, json.Unmarshal(data, &read)); err != nil {
		t.Fatal(err)
	}
	return &read
}

func TestExtend(t *testing.T) {
	for _, f := range families() {
		t.Run(f.name, func(t *testing.T) {
			l := lab.New(t)
			server := l.Host("server", "192.0.2.1 2001:db8::1")
			kea := f.start(server, example(t, f.file))
			_, client := newClient(t, l)
			ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
			defer cancel()
			same := mustLease(t, f.addr+" from "+f.server)
			lease := same(f.get(client, ctx, nil))
			l.Local().Must("ip", "address", "add", lease.Addr.String(), "dev", "eth0")
			otherClient, err := net.ListenUDP(f.name, &net.UDPAddr{Port: f.port})
			if err != nil {
				t.Fatal(err)
			}
			defer otherClient.Close()

			// restart changes the reserved address, and shortens leases to 2 s.
			restart := func(addr string) {
				kea.Kill()
				kea = f.start(server, example(t, f.file, "43200", "2", f.addr, addr))
			}
			// extend restarts the server as it was once the client has warned.
			extend := func(wantWarning string) {
				t.Helper()
				var warnings []string
				tries := 0
				client.Log = func(verbose bool, line string) {
					if t.Log(line); !verbose {
						warnings = append(warnings, line)
					}
				}
				client.Waiting = func(what string) {
					if len(warnings) > 0 && strings.Contains(what, "not extended") {
						if tries++; tries == 2 {
							restart(f.addr)
						}
					}
				}
				held := stored(t, lease)
				lease = same(f.extend(client, ctx, held))
				equal(t, "later", lease.Acquired.After(held.Acquired), true)
				equal(t, "duration", lease.Duration, 2*time.Second)
				if wantWarning == "" && len(warnings) > 0 ||
					wantWarning != "" && (len(warnings) != 2 || !strings.Contains(warnings[0], wantWarning) || !strings.Contains(warnings[1], "leased again")) {
					t.Errorf("warnings = %q, want %q", warnings, wantWarning)
				}
			}
			// A long lease, so that a loaded machine stays in the phase.
			aged := func(age time.Duration) {
				lease.setTimes(0, 0, 8*time.Hour)
				lease.Acquired = time.Now().Add(-age)
			}

			restart(f.addr)
			extend("")
			equal(t, "rebound before T2", len(l.Net.Packets(f.rebind)) > 0, false)
			equal(t, "renewed", len(l.Net.Packets(f.renew)) > 0, true)

			aged(7 * time.Hour)
			extend("")
			equal(t, "rebound after T2", len(l.Net.Packets(f.rebind)) > 0, true)

			// The server is away past expiry, and forgets the lease.
			lease = same(f.extend(client, ctx, lease))
			kea.Kill()
			server.Must("sh", "-c", "rm /run/lib/kea/kea-leases*")
			extend("has expired")

			restart(f.other)
			aged(4 * time.Hour)
			extend("refused " + f.addr)
		})
	}
}

// dhcpd would ping the address before an offer, and abandon it at the answer.
func TestExtendAfterExpiryWithAServerThatPings(t *testing.T) {
	l := lab.New(t)
	ctx, client := newClient(t, l)
	l.Local().Must("ip", "address", "add", "192.0.2.123/24", "dev", "eth0")
	l.Host("server", "192.0.2.1").Dhcpd(example(t, "dhcpd.conf", "52:54:00:00:00:02", "52:54:00:00:00:99"))
	held := &Lease{Addr: netip.MustParsePrefix("192.0.2.123/24"), Server: netip.MustParseAddr("192.0.2.9"), RootPath: testRootPath}
	held.setTimes(0, 0, time.Hour)
	equal(t, "root path", mustLease(t, "192.0.2.123 from 192.0.2.1")(client.Extend(ctx, held)).RootPath, testRootPath)
}

func TestExtendHoldsNoSocketBetweenTries(t *testing.T) {
	l := lab.New(t)
	ctx, client := newClient(t, l)
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	l.Local().Must("ip", "address", "add", "192.0.2.50/24", "dev", "eth0")
	sockets := func() int {
		table, err := os.ReadFile("/proc/net/packet")
		if err != nil {
			t.Fatal(err)
		}
		return strings.Count(string(table), "\n") - 1
	}
	client.Log = func(bool, string) { equal(t, "has a socket to listen on", sockets() > 0, true) }
	client.Waiting = func(string) {
		for sockets() > 0 && ctx.Err() == nil {
			time.Sleep(10 * time.Millisecond)
		}
		cancel()
	}
	held := &Lease{Addr: netip.MustParsePrefix("192.0.2.50/24"), Server: netip.MustParseAddr("192.0.2.1"), Acquired: time.Now()}
	held.setTimes(0, 0, time.Hour)
	if _, err := client.Extend(ctx, held); !errors.Is(err, context.Canceled) {
		t.Error(err)
	}
}

func TestSchedule(t *testing.T) {
	tries := func(addr string, duration time.Duration) (gaps [2][]time.Duration) {
		held := &Lease{Addr: netip.MustParsePrefix(addr)}
		held.setTimes(0, 0, duration)
		s := newSchedule(held)
		for age := held.Renew; ; {
			p, gap := s.next(age, false)
			if p == lapsed {
				equal(t, "age at the first try after expiry", age, duration)
				return gaps
			}
			gaps[p], age = append(gaps[p], gap), age+gap
		}
	}
	equal(t, "an hour", fmt.Sprint(tries("192.0.2.50/24", time.Hour)), "[[11m15s 5m37.5s 2m48.75s 1m24.375s 1m0s 24.375s] [3m45s 1m52.5s 1m0s 52.5s]]")
	equal(t, "four seconds", fmt.Sprint(tries("192.0.2.50/24", 4*time.Second)), "[[750ms 400ms 350ms] [400ms 100ms]]")
	for _, gaps := range tries("2001:db8::50/128", 24*time.Hour) {
		if first, late := gaps[0].Seconds(), gaps[8].Seconds(); first < 7.5 || first > 12.5 || late < 450 || late > 750 {
			t.Errorf("DHCPv6 waits %v", gaps)
		}
	}
}
