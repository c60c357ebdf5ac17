package dhcp

import (
	"bytes"
	"crypto/hmac"
	"crypto/md5"
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/insomniacslk/dhcp/dhcpv4"

	"github.com/iscsiboot/iscsiboot/internal/lab"
	"github.com/iscsiboot/iscsiboot/rootpath"
)

const (
	testSecret = "a-secret-for-dhcp"
	// authHeader is option 90 up to its digest: counter 5 and key 7.
	authHeader = "\x01\x01\x00" + "\x00\x00\x00\x00\x00\x00\x00\x05" + "\x00\x00\x00\x07"
	anOffer    = "\x35\x01\x02\x36\x04\xc0\x00\x02\x01"
)

func hmacMD5(secret string, message []byte) []byte {
	mac := hmac.New(md5.New, []byte(secret))
	mac.Write(message)
	return mac.Sum(nil)
}

func rawReply(options, file, sname string) []byte {
	b := make([]byte, optionsAt)
	b[0] = byte(dhcpv4.OpcodeBootReply)
	copy(b[fileAt:], file)
	copy(b[snameAt:], sname)
	return append(b, magicCookie+options...)
}

// signedReplies has option 90 whole, in parts, and spread over all three fields.
func signedReplies() (replies [][]byte) {
	for _, build := range []func(a string) []byte{
		func(a string) []byte { return rawReply(anOffer+"\x5a\x1f"+a+"\xff\x00\x00", "boot", "") },
		func(a string) []byte { return rawReply("\x5a\x14"+a[:20]+anOffer+"\x00\x5a\x0b"+a[20:]+"\xff", "", "") },
		func(a string) []byte {
			return rawReply(anOffer+"\x34\x01\x03\x5a\x0a"+a[:10]+"\xff", "\x5a\x0a"+a[10:20]+"\xff", "\x5a\x0b"+a[20:]+"\xff")
		},
	} {
		blank := build(authHeader + strings.Repeat("\x00", md5.Size))
		replies = append(replies, build(authHeader+string(hmacMD5(testSecret, blank))))
	}
	return replies
}

func verifyRaw(raw []byte) (*reply, error) {
	r, err := parseReply(netip.Addr{}, raw)
	if err == nil {
		r.counter, err = (&Key{ID: 7, Secret: testSecret}).verify(r)
	}
	return r, err
}

func TestDigestIsHMACMD5(t *testing.T) {
	for _, n := range []int{1, 16, 64, 65, 200} {
		secret := strings.Repeat("k", n)
		if got := (&Key{Secret: rootpath.Secret(secret)}).digest([]byte("text")); !bytes.Equal(got[:], hmacMD5(secret, []byte("text"))) {
			t.Errorf("wrong digest with a key of %d bytes", n)
		}
	}
}

func TestOnlyARelaysChangesPass(t *testing.T) {
	for n, raw := range signedReplies() {
		relayed := slices.Concat(raw[:240], []byte("\x52\x03\x01\x01x"), raw[240:])
		if r, err := verifyRaw(relayed); err != nil || r.counter != 5 {
			t.Errorf("reply %d with option 82: %v", n, err)
		}
		for i := range raw {
			altered := bytes.Clone(raw)
			altered[i] ^= 1
			if _, err := verifyRaw(altered); (err == nil) != (i == 3 || i >= 24 && i < 28) {
				t.Errorf("reply %d with byte %d changed: %v", n, i, err)
			}
		}
	}
}

func TestFaultsAreNamed(t *testing.T) {
	auth := authHeader + strings.Repeat("\x00", md5.Size)
	for options, want := range map[string]string{
		"\x5a\x1f" + auth:                "is BOOTP",
		anOffer:                          "is not signed",
		anOffer + "\x5a\x0b" + auth[:11]: "not signed by delayed authentication",
		anOffer + "\x5a\x1f" + strings.Replace(auth, "\x01", "\x00", 1): "not signed by delayed authentication",
		anOffer + "\x5a\x1f" + strings.Replace(auth, "\x07", "\x08", 1): "signed with key 8, not 7",
		anOffer + "\x5a\x1f" + auth:                                     "was altered",
	} {
		if _, err := verifyRaw(rawReply(options, "", "")); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", options, err, want)
		}
	}
}

func TestCountersRisePerServerAndInterface(t *testing.T) {
	var key Key
	a, b := netip.MustParseAddr("192.0.2.1"), netip.MustParseAddr("192.0.2.2")
	for i, step := range []struct {
		counter
		keep, fresh bool
	}{
		{counter{1, a, 5}, true, true}, {counter{1, a, 5}, true, false}, {counter{1, a, 3}, true, false}, {counter{1, a, 4}, true, false},
		{counter{1, b, 1}, true, true}, {counter{2, a, 1}, true, true}, {counter{1, a, 9}, false, true}, {counter{1, a, 6}, true, true},
	} {
		equal(t, fmt.Sprint("step ", i), key.fresh(step.counter, step.keep), step.fresh)
	}
}

func TestKeyIsNeverShown(t *testing.T) {
	key := &Key{ID: 7, Secret: testSecret}
	stored, err := json.Marshal(key)
	if shown := fmt.Sprintf("%s %v %+v %#v", stored, key, key, key); err != nil || strings.Contains(shown, testSecret) {
		t.Errorf("%v: %s", err, shown)
	}
}

// Each DHCPACK comes after a DHCPNAK in the same server's name.
func TestRejectedNAKIsPassedOver(t *testing.T) {
	l := lab.New(t)
	ctx, client := newClient(t, l)
	tr := traced(t, &client)
	script(t, l, func(m *dhcpv4.DHCPv4) [][]byte {
		path := dhcpv4.OptRootPath(testRootPath)
		if isDiscover(m) {
			return [][]byte{answer(m, dhcpv4.MessageTypeOffer, 1, path)}
		}
		return [][]byte{answer(m, dhcpv4.MessageTypeNak, 1), answer(m, dhcpv4.MessageTypeAck, 1, path)}
	})
	client.Trust.Check = func(r Reply) error {
		if r.RootPath == "" {
			return errors.New("a forgery")
		}
		return nil
	}
	mustLease(t, "192.0.2.51 from 192.0.2.1")(client.Discover(ctx, nil))
	equal(t, "passed over", tr.has("passed over: a forgery"), true)
	equal(t, "acted on the DHCPNAK", tr.has("refused"), false)
}

// FuzzVerify checks that whatever passes says what one of the signed replies says.
func FuzzVerify(f *testing.F) {
	meaning := func(r *reply) string {
		delete(r.Options, optionRelayAgent)
		return fmt.Sprintf("%x %x %x", r.raw[xidAt:giaddrAt], r.raw[chaddrAt:optionsAt], map[uint8][]byte(r.Options))
	}
	var signed []string
	for _, raw := range signedReplies() {
		r, err := verifyRaw(raw)
		if err != nil {
			f.Fatal(err)
		}
		signed = append(signed, meaning(r))
		f.Add(raw)
		f.Add(slices.Concat(raw[:240], []byte("\x52\x02\x5a\x00"), raw[240:]))
	}
	f.Fuzz(func(t *testing.T, raw []byte) {
		if r, err := verifyRaw(raw); err == nil && !slices.Contains(signed, meaning(r)) {
			t.Errorf("accepted %x", raw)
		}
	})
}
