package dhcp

import (
	"bytes"
	"crypto/hmac"
	"crypto/md5"
	"crypto/subtle"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"sync"
	"time"

	"github.com/insomniacslk/dhcp/dhcpv4"

	"github.com/iscsiboot/iscsiboot/rootpath"
)

// Option 90 in delayed authentication (RFC 3118 section 5.2).
const (
	optionAuth = 90
	// delayedHMACMD5 is the protocol, the algorithm and the replay detection
	// method: an increasing counter.
	delayedHMACMD5 = "\x01\x01\x00"

	counterAt, keyIDAt, digestAt, authLen = 3, 11, 15, 31
)

const (
	optionPad, optionOverload, optionRelayAgent, optionEnd = 0, 52, 82, 255

	// ntpEpoch is 1970 in seconds since 1900.
	ntpEpoch = 2208988800
	// maxCounters bounds a table that only the key's holders can fill.
	maxCounters = 256
)

var errReplayed = errors.New("is a replay, or the server's counter has gone back")

// Key is a secret for RFC 3118's delayed authentication. It remembers the
// counters that expose a replay, so all of a host's clients should share one.
// It is safe for concurrent use.
type Key struct {
	// ID is the secret's number on the server.
	ID     uint32
	Secret rootpath.Secret

	mu    sync.Mutex
	sent  uint64
	heard []counter
}

// counter is the last that one server sent to one interface. Interfaces do not
// share it, because their replies overtake each other.
type counter struct {
	index  int
	server netip.Addr
	value  uint64
}

// digest is HMAC-MD5, the only algorithm of RFC 3118.
func (k *Key) digest(message []byte) [md5.Size]byte {
	mac := hmac.New(md5.New, []byte(k.Secret))
	mac.Write(message)
	return [md5.Size]byte(mac.Sum(nil))
}

// next returns our own counter: the time in NTP's form (RFC 3118 section 2), as
// dhcpcd on the installed system sends it.
func (k *Key) next(floor uint64) uint64 {
	now := time.Now()
	k.mu.Lock()
	defer k.mu.Unlock()
	k.sent = max(k.sent+1, floor, uint64(now.Unix()+ntpEpoch)<<32|uint64(now.Nanosecond())<<32/1e9)
	return k.sent
}

// transactionID is all that tells a fresh reply from one recorded before a
// reboot. The key makes it unguessable even while the kernel has no entropy.
func (k *Key) transactionID() dhcpv4.TransactionID {
	sum := k.digest(binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(nil, k.next(0)), rand.Uint64()))
	return dhcpv4.TransactionID(sum[:4])
}

// sign encodes m with option 90 and a counter of at least floor.
func (k *Key) sign(m *dhcpv4.DHCPv4, floor uint64) []byte {
	auth := binary.BigEndian.AppendUint64([]byte(delayedHMACMD5), k.next(floor))
	// A DHCPDISCOVER only asks for authentication (RFC 3118 section 5.5.1).
	if m.MessageType() != dhcpv4.MessageTypeDiscover {
		auth = binary.BigEndian.AppendUint32(auth, k.ID)
		m.Options[optionAuth] = append(auth, make([]byte, md5.Size)...)
		sum := k.digest(m.ToBytes())
		auth = append(auth, sum[:]...)
	}
	m.Options[optionAuth] = auth
	return m.ToBytes()
}

// verify returns the counter of r if r is signed with k. Its error completes a
// sentence about r.
func (k *Key) verify(r *reply) (uint64, error) {
	covered, auth := signedPart(r.raw)
	switch {
	case r.isBOOTP():
		return 0, errors.New("is BOOTP, which cannot be signed")
	case len(auth) == 0:
		return 0, errors.New("is not signed")
	case len(auth) != authLen || string(auth[:counterAt]) != delayedHMACMD5:
		return 0, errors.New("is not signed by delayed authentication with HMAC-MD5")
	case binary.BigEndian.Uint32(auth[keyIDAt:]) != k.ID:
		return 0, fmt.Errorf("is signed with key %d, not %d", binary.BigEndian.Uint32(auth[keyIDAt:]), k.ID)
	}
	if sum := k.digest(covered); subtle.ConstantTimeCompare(sum[:], auth[digestAt:]) != 1 {
		return 0, errors.New("was altered, or signed with another secret")
	}
	return binary.BigEndian.Uint64(auth[counterAt:]), nil
}

// signedPart returns what the digest of a message covers (RFC 3118 sections 3
// and 5.3), and its option 90 joined from all its parts (RFC 3396). The message
// must have passed parseReply.
func signedPart(raw []byte) (covered, auth []byte) {
	covered = bytes.Clone(raw)
	covered[hopsAt] = 0
	clear(covered[giaddrAt:chaddrAt])
	if !bytes.HasPrefix(raw[optionsAt:], []byte(magicCookie)) {
		return covered, nil
	}
	var overload []byte
	// walk blanks the digest in a field, and returns the field without option 82.
	walk := func(b []byte) (kept []byte) {
		for len(b) > 0 && b[0] != optionEnd {
			end := 1
			if b[0] != optionPad {
				end = 2 + int(b[1])
			}
			for i := 2; i < end && b[0] == optionAuth; i++ {
				if auth = append(auth, b[i]); len(auth) > digestAt {
					b[i] = 0
				}
			}
			if b[0] == optionOverload {
				overload = append(overload, b[2:end]...)
			}
			if b[0] != optionRelayAgent {
				kept = append(kept, b[:end]...)
			}
			b = b[end:]
		}
		return append(kept, b...)
	}
	const first = optionsAt + len(magicCookie)
	covered = append(covered[:first], walk(covered[first:])...)
	// These fields keep their size, and no relay writes in them.
	if fields := overload; len(fields) == 1 {
		if fields[0]&1 != 0 {
			walk(covered[fileAt:optionsAt])
		}
		if fields[0]&2 != 0 {
			walk(covered[snameAt:fileAt])
		}
	}
	return covered, auth
}

// fresh reports whether c is beyond its server's last counter. If so, and with
// keep, it becomes the last.
func (k *Key) fresh(c counter, keep bool) bool {
	k.mu.Lock()
	defer k.mu.Unlock()
	for i, last := range k.heard {
		if last.index == c.index && last.server == c.server {
			if keep {
				k.heard[i].value = max(last.value, c.value)
			}
			return c.value > last.value
		}
	}
	if keep {
		k.heard = append(k.heard[max(len(k.heard)+1-maxCounters, 0):], c)
	}
	return true
}

// authenticate checks r against the client's key, if it has one. Only the
// counter of an answer to the current transaction is remembered.
func (x *exchange) authenticate(r *reply, current bool) (err error) {
	key := x.Trust.Key
	if key == nil {
		return nil
	}
	// Unlike the sender's address, the server identifier is signed.
	if r.counter, err = key.verify(r); err == nil && !key.fresh(counter{x.Index, r.serverID(), r.counter}, current) {
		err = errReplayed
	}
	if err != nil {
		return fmt.Errorf("the %s from %s %w", r.name(), r.sender, err)
	}
	if current {
		x.floor = max(x.floor, r.counter)
	}
	return nil
}

// resume carries the replay detection on from a lease that another process may
// have got.
func (x *exchange) resume() {
	if x.Trust.Key != nil && x.held != nil && x.held.Counter != 0 {
		x.floor = x.held.Counter
		x.Trust.Key.fresh(counter{x.Index, x.held.Server, x.held.Counter}, true)
	}
}

func (x *exchange) newTransactionID() dhcpv4.TransactionID {
	if x.Trust.Key != nil {
		return x.Trust.Key.transactionID()
	}
	return newTransactionID()
}

// encode signs each transmission anew, or the server would see a replay.
func (x *exchange) encode(m *dhcpv4.DHCPv4) []byte {
	if x.Trust.Key != nil {
		return x.Trust.Key.sign(m, x.floor)
	}
	return m.ToBytes()
}
