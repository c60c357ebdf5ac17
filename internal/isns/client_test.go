package isns

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"io"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/iscsiboot/iscsiboot/rootpath"
)

const (
	host = "iqn.2026-01.com.example:host"
	root = "iqn.2026-01.com.example:root"
)

// tape plays responses that open-isns will not give, and records the requests.
type tape struct {
	io.Reader
	sent [][]byte
}

func (t *tape) Write(p []byte) (int, error) {
	t.sent = append(t.sent, slices.Clone(p))
	return len(p), nil
}

func playing(responses ...[]byte) (*Client, *tape) {
	t := &tape{Reader: bytes.NewReader(slices.Concat(responses...))}
	return &Client{Conn: t, Initiator: host, Local: netip.MustParseAddrPort("192.0.2.2:40000")}, t
}

func payload(s status, attributes ...attribute) []byte {
	return append(binary.BigEndian.AppendUint32(nil, uint32(s)), transaction{}.encode(attributes)[headerSize:]...)
}

// pdus cuts a payload into PDUs of size bytes, each followed by block.
func pdus(function, id uint16, payload []byte, size int, block string) (stream []byte) {
	for i := 0; i*size < len(payload); i++ {
		part, flags := payload[i*size:min((i+1)*size, len(payload))], uint16(0x4000)
		for flag, set := range map[uint16]bool{flagFirst: i == 0, flagLast: (i+1)*size >= len(payload), flagSigned: block != ""} {
			if set {
				flags |= flag
			}
		}
		for _, field := range []uint16{version, function | funcResponse, uint16(len(part)), flags, id, uint16(i)} {
			stream = binary.BigEndian.AppendUint16(stream, field)
		}
		stream = append(append(stream, part...), block...)
	}
	return stream
}

func answer(id uint16, attributes ...attribute) []byte {
	return pdus(funcQuery, id, payload(0, attributes...), 1<<30, "")
}

func address(tag uint32, s string) attribute {
	b := netip.MustParseAddr(s).As16()
	return attribute{tag, b[:]}
}

func portal(addr string, port uint32) []attribute {
	return []attribute{address(tagPortalAddr, addr), number(tagPortalPort, port)}
}

func group(name, addr string, tag ...attribute) []attribute {
	return append([]attribute{text(tagGroupName, name), address(tagGroupAddr, addr), number(tagGroupPort, 3260)}, tag...)
}

// rootNode has a portal of each kind. Only the first three are of use.
func rootNode() []attribute {
	return slices.Concat(
		[]attribute{text(tagName, root), {tag: tagDelimiter}, text(tagName, root), number(tagNodeType, typeTarget), text(tagAlias, "Root")},
		portal("192.0.2.1", 3260), portal("2001:db8::1", 0), portal("192.0.2.3", 3261),
		portal("192.0.2.4", 3260), portal("192.0.2.5", 3260), portal("192.0.2.6", 1<<16|3260), portal("0.0.0.0", 3260),
		group(root, "192.0.2.1", number(tagGroupTag, 7)), group(root, "2001:db8::1", number(tagGroupTag, 0)),
		group(root, "192.0.2.4", attribute{tag: tagGroupTag}), group(root, "192.0.2.5"), group(host, "192.0.2.1"),
	)
}

const rootPortals = "Root 192.0.2.1:3260,7 [2001:db8::1]:3260,0 192.0.2.3:3261"

func describe(targets []*Target, err error) string {
	var words []string
	for _, t := range targets {
		words = append(words, t.Alias)
		for _, p := range t.Portals {
			if words = append(words, p.String()); p.Group != nil {
				words[len(words)-1] += fmt.Sprint(",", *p.Group)
			}
		}
	}
	if err != nil {
		return err.Error()
	}
	return strings.Join(words, " ")
}

const signature = "\x00\x00\x00\x02\x00\x00\x00\x18timetime\x00\x00\x00\x00sign"

func TestResponses(t *testing.T) {
	whole := payload(0, rootNode()...)
	for name, c := range map[string]struct {
		stream []byte
		want   string
	}{
		"portal groups":       {answer(1, rootNode()...), rootPortals},
		"PDUs that split all": {pdus(funcQuery, 1, whole, 4, ""), rootPortals},
		"signed PDUs":         {pdus(funcQuery, 1, whole, 100, signature), rootPortals},
		"a missing PDU":       {slices.Delete(pdus(funcQuery, 1, whole, 100, ""), 112, 224), "the reply is not iSNS, or not to our request"},
		"another transaction": {answer(2, rootNode()...), "the reply is not iSNS, or not to our request"},
		"cut short":           {answer(1, rootNode()...)[:99], "the server closed the connection"},
		"a long attribute":    {pdus(funcQuery, 1, whole[:20], 100, ""), "an attribute runs past the end of the reply"},
		"endless":             {pdus(funcQuery, 1, make([]byte, maxReply+4), 65532, ""), "the reply is over the limit of 4 MiB"},
		"busy":                {pdus(funcQuery, 1, payload(12), 4, ""), "iSNS status 12 (busy)"},
		"no such entry":       {pdus(funcQuery, 1, payload(noSuchEntry), 4, ""), ""},
		"an initiator":        {answer(1, append([]attribute{text(tagName, root), number(tagNodeType, typeInitiator)}, portal("192.0.2.1", 1)...)...), ""},
		"another target":      {answer(1, append([]attribute{text(tagName, host), number(tagNodeType, typeTarget)}, portal("192.0.2.1", 1)...)...), ""},
	} {
		client, tape := playing(c.stream)
		if got := describe(client.Target(root)); got != c.want || len(tape.sent) != 1 {
			t.Errorf("%s: got %q after %d requests, want %q", name, got, len(tape.sent), c.want)
		}
	}
}

func TestRegistersOnlyWhenRefused(t *testing.T) {
	stranger := pdus(funcQuery, 1, payload(sourceUnknown), 4, "")
	client, tape := playing(stranger, pdus(funcRegister, 2, payload(0), 4, ""), answer(3, rootNode()...))
	if got := describe(client.Target(root)); got != rootPortals || !client.Registered {
		t.Errorf("got %q", got)
	}
	node := transaction{}.encode([]attribute{text(tagName, host), number(tagNodeType, typeInitiator)})[headerSize:]
	if sent := tape.sent[1]; sent[3] != funcRegister || !bytes.HasSuffix(sent, node) {
		t.Errorf("the registration is %q", sent)
	}
	client, _ = playing(stranger, pdus(funcRegister, 2, payload(sourceUnauthorized), 4, ""))
	if got := describe(client.Target(root)); !strings.Contains(got, "(source unknown), and registering this host failed: iSNS status 8") {
		t.Errorf("got %q", got)
	}
}

func bootDomain(members ...string) [][]byte {
	domain := []attribute{number(tagDomainID, 5)}
	for _, name := range members {
		domain = append(domain, text(tagDomainMember, name))
	}
	return [][]byte{answer(1, number(tagDomainID, 4), number(tagDomainFeatures, 0), number(tagDomainID, 5), number(tagDomainFeatures, 1)),
		answer(2, domain...), answer(3, rootNode()...)}
}

func TestAnotherHostsBootDomain(t *testing.T) {
	for member, want := range map[string]string{host: rootPortals, host + "2": errNoBootDomain.Error()} {
		client, _ := playing(bootDomain(member, root)...)
		if got := describe(client.BootTargets()); got != want {
			t.Errorf("with %s: got %q, want %q", member, got, want)
		}
	}
}

func FuzzResponses(f *testing.F) {
	f.Add(answer(1, rootNode()...))
	f.Add(pdus(funcQuery, 1, payload(0, rootNode()...), 100, signature))
	f.Add(slices.Concat(bootDomain(host, root)...))
	f.Add(slices.Concat(pdus(funcQuery, 1, payload(sourceUnknown), 4, ""), pdus(funcRegister, 2, payload(0), 4, "")))
	f.Fuzz(func(t *testing.T, stream []byte) {
		client, _ := playing(stream)
		named, _ := client.Target(root)
		client, _ = playing(stream)
		bootable, _ := client.BootTargets()
		for _, target := range append(named, bootable...) {
			if _, err := rootpath.ParseName(string(target.Name)); err != nil || len(target.Portals) == 0 {
				t.Errorf("%+v: %v", target, err)
			}
			for _, p := range target.Portals {
				if again, err := rootpath.ParsePortal(p.String()); again != p.Portal {
					t.Errorf("%v: %v", p, err)
				}
			}
		}
	})
}
