package dhcp

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/insomniacslk/dhcp/dhcpv4"
	"golang.org/x/sys/unix"

	"github.com/iscsiboot/iscsiboot/internal/lab"
)

const testRootPath = "iscsi:192.0.2.1::::iqn.2026-01.com.example:root"

func TestMain(m *testing.M) { lab.Main(m) }

// newClient returns a client whose grace period outlasts its context, so that
// a test fails if it waits for an offer that it should take at once.
func newClient(t *testing.T, l *lab.Lab) (context.Context, Client) {
	t.Helper()
	l.Local("").Must("sh", "-ec", "ip link set eth0 up; ip link show eth0")
	eth0, err := net.InterfaceByName("eth0")
	if err != nil {
		t.Fatal(err)
	}
	ctx, cancel := context.WithTimeout(t.Context(), 30*time.Second)
	t.Cleanup(cancel)
	return ctx, Client{Index: eth0.Index, MAC: eth0.HardwareAddr, Grace: time.Hour, Log: func(_ bool, line string) { t.Log(line) }}
}

func mustLease(t *testing.T, want string) func(*Lease, error) *Lease {
	return func(l *Lease, err error) *Lease {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
		if got := l.Addr.Addr().String() + " from " + l.Server.String(); got != want {
			t.Fatalf("leased %s, want %s", got, want)
		}
		return l
	}
}

func TestOfferWithRootPathWins(t *testing.T) {
	l := lab.New(t)
	ctx, client := newClient(t, l)
	other := l.Host("nfs", "192.0.2.1").Dnsmasq("dhcp-range=192.0.2.50,192.0.2.50", "dhcp-authoritative", "dhcp-option=17,/srv/nfs")
	client.Grace = 0
	mustLease(t, "192.0.2.50 from 192.0.2.1")(client.Discover(ctx, nil))

	l.Host("san", "192.0.2.2").Dnsmasq("dhcp-range=192.0.2.60,192.0.2.60", "dhcp-reply-delay=1", "dhcp-option=17,"+testRootPath)
	client.Grace = time.Hour
	if lease := mustLease(t, "192.0.2.60 from 192.0.2.2")(client.Discover(ctx, nil)); lease.RootPath != testRootPath {
		t.Errorf("root path = %q", lease.RootPath)
	}
	other.WaitLog("DHCPNAK") // which the client had to ignore
}

func TestLongRootPath(t *testing.T) {
	l := lab.New(t)
	ctx, client := newClient(t, l)
	name := "iqn.2026-01.com.example:" + strings.Repeat("x", 199)
	l.Host("server", "192.0.2.1").Dnsmasq("dhcp-range=192.0.2.50,192.0.2.50", "dhcp-option=17,iscsi:192.0.2.1::::"+name, "dhcp-option=203,"+name)
	lease := mustLease(t, "192.0.2.50 from 192.0.2.1")(client.Discover(ctx, nil))
	if !strings.HasSuffix(lease.RootPath, name) || lease.InitiatorName != name {
		t.Errorf("root path %q, initiator %q", lease.RootPath, lease.InitiatorName)
	}
}

// script runs a server that broadcasts whatever answer returns.
func script(t *testing.T, l *lab.Lab, answer func(m *dhcpv4.DHCPv4) [][]byte) {
	t.Helper()
	host := l.Host("script", "192.0.2.1")
	host.Must("ip", "route", "add", "255.255.255.255", "dev", "eth0")
	var conn *net.UDPConn
	var err error
	host.Do(func() { conn, err = net.ListenUDP("udp4", &net.UDPAddr{Port: serverPort}) })
	if err != nil {
		t.Fatal(err)
	}
	done := make(chan struct{})
	t.Cleanup(func() { _ = conn.Close(); <-done })
	go func() {
		defer close(done)
		for buf := make([]byte, 1500); ; {
			n, err := conn.Read(buf)
			if err != nil {
				return
			}
			m, err := dhcpv4.FromBytes(buf[:n])
			if err != nil {
				t.Errorf("the client sent a malformed message: %v", err)
				return
			}
			for _, packet := range answer(m) {
				_, _ = conn.WriteToUDP(packet, &net.UDPAddr{IP: net.IPv4bcast, Port: clientPort})
			}
		}
	}()
}

// answer builds a reply in which the server 192.0.2.n gives 192.0.2.(50+n).
func answer(m *dhcpv4.DHCPv4, kind dhcpv4.MessageType, n byte, options ...dhcpv4.Option) []byte {
	options = append(options, dhcpv4.OptMessageType(kind), dhcpv4.OptServerIdentifier(net.IP{192, 0, 2, n}))
	return (&dhcpv4.DHCPv4{
		OpCode: dhcpv4.OpcodeBootReply, TransactionID: m.TransactionID, ClientHWAddr: m.ClientHWAddr,
		YourIPAddr: net.IP{192, 0, 2, 50 + n}, Options: dhcpv4.OptionsFromList(options...),
	}).ToBytes()
}

func isDiscover(m *dhcpv4.DHCPv4) bool { return m.MessageType() == dhcpv4.MessageTypeDiscover }

func TestJunkIsIgnoredAndTheOffersRootPathKept(t *testing.T) {
	l := lab.New(t)
	ctx, client := newClient(t, l)
	path := dhcpv4.OptRootPath(testRootPath)
	script(t, l, func(m *dhcpv4.DHCPv4) [][]byte {
		otherXID, otherMAC := *m, *m
		otherXID.TransactionID[0]++
		otherMAC.ClientHWAddr = net.HardwareAddr{2, 0, 0, 0, 0, 9}
		offer := answer(m, dhcpv4.MessageTypeOffer, 9, path)
		junk := [][]byte{
			{}, offer[:100], offer[:245],
			slices.Concat(offer[:16], []byte{0, 0, 0, 0}, offer[20:]), // no address
			slices.Concat([]byte{1}, offer[1:]),                       // a BOOTREQUEST
			answer(&otherXID, dhcpv4.MessageTypeOffer, 9, path),
			answer(&otherMAC, dhcpv4.MessageTypeOffer, 9, path),
			answer(m, dhcpv4.MessageTypeNak, 9),
			answer(m, dhcpv4.MessageTypeAck, 9, path),
		}
		if isDiscover(m) {
			return append(junk, answer(m, dhcpv4.MessageTypeOffer, 1, path))
		}
		return append(junk, answer(m, dhcpv4.MessageTypeAck, 1, dhcpv4.OptGeneric(dhcpv4.OptionClasslessStaticRoute, []byte{99})))
	})
	var warnings []string
	client.Log = func(verbose bool, line string) {
		if !verbose {
			warnings = append(warnings, line)
		}
	}
	if lease := mustLease(t, "192.0.2.51 from 192.0.2.1")(client.Discover(ctx, nil)); lease.RootPath != testRootPath {
		t.Errorf("root path = %q", lease.RootPath)
	}
	if len(warnings) != 1 || !strings.Contains(warnings[0], "malformed option 121 from DHCP server 192.0.2.1") {
		t.Errorf("warnings = %q", warnings)
	}
}

func TestNAKsBackOff(t *testing.T) {
	l := lab.New(t)
	ctx, client := newClient(t, l)
	client.Grace = 0
	refused := map[dhcpv4.TransactionID]bool{}
	script(t, l, func(m *dhcpv4.DHCPv4) [][]byte {
		switch {
		case isDiscover(m):
			return [][]byte{answer(m, dhcpv4.MessageTypeOffer, 1)}
		case len(refused) < 3 || refused[m.TransactionID]:
			refused[m.TransactionID] = true
			return [][]byte{answer(m, dhcpv4.MessageTypeNak, 1, dhcpv4.OptMessage("no\x1b[2J"))}
		}
		return [][]byte{answer(m, dhcpv4.MessageTypeAck, 1)}
	})
	var waits []string
	client.Waiting = func(what string) { waits = append(waits, what) }
	began := time.Now()
	mustLease(t, "192.0.2.51 from 192.0.2.1")(client.Discover(ctx, nil))
	// A lower bound holds on any machine, however loaded.
	if took, least := time.Since(began), (1+2+4)*firstRestart*3/4; took < least {
		t.Errorf("three restarts took %v, less than %v", took, least)
	}
	if want := `192.0.2.1 refused 192.0.2.51 with DHCPNAK "no\x1b[2J"`; !slices.Contains(waits, want) {
		t.Errorf("%q is not among %q", want, waits)
	}
}

func TestBrokenServerDoesNotStarveAGoodOne(t *testing.T) {
	l := lab.New(t)
	ctx, client := newClient(t, l)
	path := dhcpv4.OptRootPath(testRootPath)
	script(t, l, func(m *dhcpv4.DHCPv4) [][]byte {
		switch {
		case isDiscover(m):
			return [][]byte{answer(m, dhcpv4.MessageTypeOffer, 1, path), answer(m, dhcpv4.MessageTypeOffer, 2, path)}
		case m.ServerIdentifier()[3] == 1:
			return [][]byte{answer(m, dhcpv4.MessageTypeNak, 1)}
		}
		return [][]byte{answer(m, dhcpv4.MessageTypeAck, 2)}
	})
	mustLease(t, "192.0.2.52 from 192.0.2.2")(client.Discover(ctx, nil))
}

// The held lease's server is gone, and the other, not being authoritative,
// says nothing to a request for a lease that it does not know.
func TestConfirmFallsBackOnSilence(t *testing.T) {
	l := lab.New(t)
	ctx, client := newClient(t, l)
	l.Host("server", "192.0.2.1").Dnsmasq("dhcp-option=17," + testRootPath)
	held := &Lease{Addr: netip.MustParsePrefix("192.0.2.123/24"), Server: netip.MustParseAddr("192.0.2.9")}
	mustLease(t, "192.0.2.123 from 192.0.2.1")(client.Confirm(ctx, held))
}

func TestAnswerQueuedBeforeTheDeadlineCounts(t *testing.T) {
	l := lab.New(t)
	ctx, client := newClient(t, l)
	l.Host("server", "192.0.2.1").Dnsmasq()
	x, err := client.open(nil)
	if err != nil {
		t.Fatal(err)
	}
	defer x.socket.close()
	m := x.message(dhcpv4.MessageTypeDiscover, newTransactionID())
	for offer := (*reply)(nil); offer == nil; time.Sleep(20 * time.Millisecond) {
		if offer, err = x.receive(ctx, m, time.Now().Add(-time.Second)); err != nil {
			t.Fatal(err)
		}
		if err := x.send(ctx, m); err != nil {
			t.Fatal(err)
		}
	}
}

func TestCallsEnd(t *testing.T) {
	l := lab.New(t)
	ctx, client := newClient(t, l)
	cancelled, cancel := context.WithCancel(ctx)
	client.Waiting = func(string) { cancel() }
	if _, err := client.Discover(cancelled, nil); !errors.Is(err, context.Canceled) {
		t.Errorf("when cancelled: %v", err)
	}
	expiring, cancel := context.WithTimeout(ctx, 20*time.Millisecond)
	defer cancel()
	client.Waiting = nil
	if _, err := client.Inform(expiring, netip.MustParsePrefix("192.0.2.7/24")); !errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("past the deadline: %v", err)
	}
	l.Local().Must("ip", "link", "set", "eth0", "down")
	if _, err := client.Discover(ctx, nil); !errors.Is(err, unix.ENETDOWN) {
		t.Errorf("on a link that is down: %v", err)
	}
}
