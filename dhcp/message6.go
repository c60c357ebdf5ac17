package dhcp

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/insomniacslk/dhcp/dhcpv6"
	"github.com/insomniacslk/dhcp/iana"

	"github.com/iscsiboot/iscsiboot/rootpath"
)

const (
	clientPort6, serverPort6 = dhcpv6.DefaultClientPort, dhcpv6.DefaultServerPort

	// The fixed fields, which options follow.
	headerLen6, ianaLen, iaAddrLen = 4, 12, 24

	maxDUID    = 130                            // RFC 8415 section 11.1
	maxElapsed = 0xffff * 10 * time.Millisecond // section 21.9
)

// name6 spells a message type as RFC 8415 section 7.3 does.
func name6(kind dhcpv6.MessageType) string {
	name := kind.String()
	return "DHCPv6 " + name[:1] + strings.ToLower(name[1:])
}

// duid is a DUID-LL, which needs neither clock nor storage to be the same at
// every boot (RFC 8415 section 11.4).
func duid(mac net.HardwareAddr) dhcpv6.DUID {
	return &dhcpv6.DUIDLL{HWType: iana.HWTypeEthernet, LinkLayerAddr: mac}
}

// iaid is the one that ISC's dhclient derives.
func iaid(mac net.HardwareAddr) uint32 { return binary.BigEndian.Uint32(mac[2:]) }

// message6 is a client's message.
type message6 struct {
	kind   dhcpv6.MessageType
	xid    [3]byte
	mac    net.HardwareAddr
	iaid   uint32
	addr   netip.Addr // the one wanted, if any
	server []byte     // the DUID of the only server that may answer, if any
	rapid  bool
	first  time.Time // when it was first sent
}

func newTransactionID6() [3]byte {
	n := rand.Uint32()
	return [3]byte{byte(n), byte(n >> 8), byte(n >> 16)}
}

// datagram encodes m after a UDP header whose checksum is left to the kernel.
func (m *message6) datagram(elapsed time.Duration) []byte {
	out := dhcpv6.Message{MessageType: m.kind, TransactionID: m.xid}
	out.AddOption(dhcpv6.OptClientID(duid(m.mac)))
	if m.server != nil {
		out.AddOption(&dhcpv6.OptionGeneric{OptionCode: dhcpv6.OptionServerID, OptionData: m.server})
	}
	out.AddOption(dhcpv6.OptElapsedTime(min(elapsed, maxElapsed)))
	out.AddOption(dhcpv6.OptRequestedOption(dhcpv6.OptionDNSRecursiveNameServer, dhcpv6.OptionDomainSearchList, dhcpv6.OptionBootfileURL))
	if m.kind != dhcpv6.MessageTypeInformationRequest {
		ia := &dhcpv6.OptIANA{}
		if binary.BigEndian.PutUint32(ia.IaId[:], m.iaid); m.addr.Is6() {
			ia.Options.Add(&dhcpv6.OptIAAddress{IPv6Addr: m.addr.AsSlice()})
		}
		out.AddOption(ia)
	}
	if m.rapid {
		dhcpv6.WithRapidCommit(&out)
	}
	b := append(make([]byte, udpHeaderLen), out.ToBytes()...)
	binary.BigEndian.PutUint16(b[0:], clientPort6)
	binary.BigEndian.PutUint16(b[2:], serverPort6)
	binary.BigEndian.PutUint16(b[4:], uint16(len(b)))
	return b
}

// parseOption6 decodes the options that hold an address, and leaves the rest as
// bytes. The library's own parser drops a whole reply for one bad option, even one
// that we do not use.
func parseOption6(code dhcpv6.OptionCode, data []byte) (dhcpv6.Option, error) {
	switch {
	case code == dhcpv6.OptionIANA && len(data) >= ianaLen:
		ia := &dhcpv6.OptIANA{}
		_ = ia.FromBytes(data[:ianaLen])
		_ = ia.Options.FromBytesWithParser(data[ianaLen:], parseOption6) // those before a cut still count
		return ia, nil
	case code == dhcpv6.OptionIAAddr && len(data) >= iaAddrLen:
		return dhcpv6.ParseOption(code, data[:iaAddrLen])
	case code == dhcpv6.OptionStatusCode && len(data) >= 2:
		return dhcpv6.ParseOption(code, data)
	}
	return &dhcpv6.OptionGeneric{OptionCode: code, OptionData: data}, nil
}

// failure6 describes the Status Code among options. It is empty for Success or none.
func failure6(options dhcpv6.Options) string {
	switch status, _ := options.GetOne(dhcpv6.OptionStatusCode).(*dhcpv6.OptStatusCode); {
	case status == nil || status.StatusCode == iana.StatusSuccess:
		return ""
	case status.StatusCode <= iana.StatusUseMulticast:
		return status.StatusCode.String() + quoted([]byte(status.StatusMessage))
	default:
		return fmt.Sprintf("status %d%s", status.StatusCode, quoted([]byte(status.StatusMessage)))
	}
}

// reply6 is an Advertise or a Reply.
type reply6 struct {
	kind    dhcpv6.MessageType
	options dhcpv6.Options
	sender  netip.Addr // the server or a relay

	// readAddress sets these: either addr with its times, or whyNot.
	addr                    netip.Addr
	renew, rebind, duration time.Duration
	whyNot                  string
}

// parseReply6 decodes a UDP payload, and keeps no reference to it. It returns
// nil if the message is no answer to m (RFC 8415 sections 16.3 and 16.10).
func parseReply6(sender netip.Addr, payload []byte, m *message6) (*reply6, error) {
	if len(payload) < headerLen6 || !bytes.HasPrefix(payload[1:], m.xid[:]) {
		return nil, nil
	}
	r := &reply6{kind: dhcpv6.MessageType(payload[0]), sender: sender}
	err := r.options.FromBytesWithParser(bytes.Clone(payload[headerLen6:]), parseOption6)
	switch server := r.get(dhcpv6.OptionServerID); {
	case r.kind != dhcpv6.MessageTypeReply && (r.kind != dhcpv6.MessageTypeAdvertise || m.kind != dhcpv6.MessageTypeSolicit):
		return nil, nil
	case err != nil:
		return nil, errors.New("an option is cut short")
	case len(server) == 0 || len(server) > maxDUID:
		return nil, errors.New("no valid Server Identifier")
	case !bytes.Equal(r.get(dhcpv6.OptionClientID), duid(m.mac).ToBytes()), m.server != nil && !bytes.Equal(server, m.server):
		return nil, nil
	}
	r.readAddress(m)
	return r, nil
}

// get returns the value of the first option with the code.
func (r *reply6) get(code dhcpv6.OptionCode) []byte {
	if option := r.options.GetOne(code); option != nil {
		return option.ToBytes()
	}
	return nil
}

// readAddress finds the address that m asked for, or else the first usable one.
func (r *reply6) readAddress(m *message6) {
	if r.whyNot = failure6(r.options); r.whyNot != "" {
		return
	}
	whyNot := "no usable address"
	for _, option := range r.options {
		ia, ok := option.(*dhcpv6.OptIANA)
		if !ok || binary.BigEndian.Uint32(ia.IaId[:]) != m.iaid {
			continue
		}
		if failure := failure6(ia.Options.Options); failure != "" {
			whyNot = failure
			continue
		}
		for _, option := range ia.Options.Options {
			given, ok := option.(*dhcpv6.OptIAAddress)
			// A lifetime of zero takes the address back (RFC 8415 section 18.2.10.1).
			if !ok || given.ValidLifetime == 0 || given.PreferredLifetime > given.ValidLifetime {
				continue
			}
			if addr, _ := netip.AddrFromSlice(given.IPv6Addr); isHost6(addr) && !addr.IsLinkLocalUnicast() && (!r.addr.IsValid() || addr == m.addr) {
				r.addr, r.renew, r.rebind, r.duration = addr, finite(ia.T1), finite(ia.T2), finite(given.ValidLifetime)
			}
		}
	}
	if !r.addr.IsValid() {
		r.whyNot = whyNot
	}
}

// finite gives zero for the time that stands for infinity (RFC 8415 section 7.7).
func finite(d time.Duration) time.Duration { return d % (math.MaxUint32 * time.Second) }

func (r *reply6) hasRootPath() bool { return rootpath.Is(string(r.get(dhcpv6.OptionBootfileURL))) }

func (r *reply6) preference() int {
	if v := r.get(dhcpv6.OptionPreference); len(v) == 1 {
		return int(v[0])
	}
	return 0
}

// lease reads the reply to m. It also returns the codes of the options that it
// had to ignore.
func (r *reply6) lease(m *message6, asked time.Time) (l *Lease, malformed []uint8) {
	l = &Lease{Server: r.sender, ServerDUID: r.get(dhcpv6.OptionServerID), RootPath: string(r.get(dhcpv6.OptionBootfileURL)), Acquired: asked}
	if m.kind != dhcpv6.MessageTypeInformationRequest {
		l.Addr, l.IAID = netip.PrefixFrom(r.addr, 128), m.iaid
		l.setTimes(r.renew, r.rebind, r.duration)
	}
	if !l.readDNS6(r.get(dhcpv6.OptionDNSRecursiveNameServer)) {
		malformed = append(malformed, uint8(dhcpv6.OptionDNSRecursiveNameServer))
	}
	if !l.readDomainList(r.get(dhcpv6.OptionDomainSearchList)) {
		malformed = append(malformed, uint8(dhcpv6.OptionDomainSearchList))
	}
	return l, malformed
}

func (l *Lease) readDNS6(v []byte) bool {
	if len(v)%net.IPv6len != 0 {
		return false
	}
	for chunk := range slices.Chunk(v, net.IPv6len) {
		if addr := netip.AddrFrom16([16]byte(chunk)); isHost6(addr) {
			l.DNS = append(l.DNS, addr)
		}
	}
	return true
}

// readDomainList reads names in DNS form, which may not be compressed here
// (RFC 8415 section 10).
func (l *Lease) readDomainList(v []byte) bool {
	const pointer = 0xc0
	return len(v) == 0 || v[len(v)-1] == 0 && slices.Max(v) < pointer && l.readSearchList(v)
}

func isHost6(addr netip.Addr) bool {
	return !addr.Is4In6() && (addr.IsGlobalUnicast() || addr.IsLinkLocalUnicast())
}
