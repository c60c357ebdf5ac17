package iscsi

import (
	"crypto/md5"
	"crypto/rand"
	"crypto/sha1"
	"crypto/sha256"
	"crypto/sha3"
	"crypto/subtle"
	"fmt"
	"slices"
	"strings"

	"github.com/iscsiboot/iscsiboot/internal/stage/cause"
	"github.com/iscsiboot/iscsiboot/rootpath"
)

// Algorithm is a CHAP hash, by its IANA number.
type Algorithm uint8

// The algorithms that Linux targets and open-iscsi know.
const (
	MD5      Algorithm = 5
	SHA1     Algorithm = 6
	SHA256   Algorithm = 7
	SHA3_256 Algorithm = 8 //nolint:revive // as crypto.SHA3_256
)

const (
	// maxChallenge is the longest CHAP_C in bytes (RFC 7143 section 12.1.3).
	maxChallenge = 1024
	// markLen is how many bytes at the end of our challenges mark them as ours.
	markLen = 4
)

func allAlgorithms() []Algorithm { return []Algorithm{SHA256, SHA3_256, SHA1, MD5} }

// String returns open-iscsi's name for the algorithm.
func (a Algorithm) String() string {
	switch a {
	case SHA1:
		return "SHA1"
	case SHA256:
		return "SHA256"
	case SHA3_256:
		return "SHA3-256"
	}
	return "MD5"
}

// ParseAlgorithms reads a comma-separated list of open-iscsi's names.
func ParseAlgorithms(s string) ([]Algorithm, error) {
	var list []Algorithm
	all := allAlgorithms()
	for name := range strings.SplitSeq(s, ",") {
		i := slices.IndexFunc(all, func(a Algorithm) bool { return strings.EqualFold(a.String(), strings.TrimSpace(name)) })
		if i < 0 {
			return nil, fmt.Errorf("%q is none of %v", name, all)
		}
		list = append(list, all[i])
	}
	return list, nil
}

// response computes CHAP_R (RFC 1994 section 4.1).
func (a Algorithm) response(id byte, secret rootpath.Secret, challenge []byte) []byte {
	input := slices.Concat([]byte{id}, []byte(secret), challenge)
	switch a {
	case SHA1:
		sum := sha1.Sum(input)
		return sum[:]
	case SHA256:
		sum := sha256.Sum256(input)
		return sum[:]
	case SHA3_256:
		sum := sha3.Sum256(input)
		return sum[:]
	}
	sum := md5.Sum(input)
	return sum[:]
}

// chap is one CHAP exchange (RFC 7143 section 12.1.3).
type chap struct {
	credentials rootpath.Credentials
	offered     []Algorithm

	// algorithm is zero until the target has chosen.
	algorithm Algorithm
	// Our own identifier and challenge, in mutual CHAP.
	id        byte
	challenge []byte
}

func (c *chap) mutual() bool { return c.credentials.ReverseUser != "" }

func (c *chap) offer() text {
	numbers := make([]string, len(c.offered))
	for i, a := range c.offered {
		numbers[i] = decimal(uint32(a))
	}
	return text{{"CHAP_A", strings.Join(numbers, ",")}}
}

// mark lets us know a challenge of our own when a peer plays it back on
// another connection to have us compute the answer (RFC 7143 section 9.2.1),
// without keeping a list of them.
func (c *chap) mark(nonce []byte) []byte {
	sum := sha256.Sum256(slices.Concat([]byte("iscsiboot challenge"), nonce, []byte(c.credentials.Secret)))
	return sum[:markLen]
}

// answer responds to the target's challenge and, in mutual CHAP, sets ours.
func (c *chap) answer(t text) (text, error) {
	chosen, _ := t.get("CHAP_A")
	number, err := parseNumber(chosen)
	if err != nil || number > 0xff || !slices.Contains(c.offered, Algorithm(number)) {
		return nil, fmt.Errorf("%w: the target answered CHAP_A=%.20s to our offer of %v", ErrAuth, chosen, c.offered)
	}
	c.algorithm = Algorithm(number)
	value, _ := t.get("CHAP_I")
	id, err := parseNumber(value)
	if err != nil || id > 0xff {
		return nil, fmt.Errorf("%w: the target's CHAP_I=%.20s is not one byte", ErrAuth, value)
	}
	value, _ = t.get("CHAP_C")
	challenge, err := parseBinary(value)
	if err != nil || len(challenge) == 0 || len(challenge) > maxChallenge {
		return nil, fmt.Errorf("%w: the target's CHAP_C is not 1 to %d bytes in hexadecimal or base64", ErrAuth, maxChallenge)
	}
	if n := len(challenge) - markLen; n > 0 && slices.Equal(challenge[n:], c.mark(challenge[:n])) {
		return nil, fmt.Errorf("%w: the target reflected a challenge of ours, so it may be an impostor", ErrAuth)
	}
	response := c.algorithm.response(byte(id), c.credentials.Secret, challenge)
	reply := text{{"CHAP_N", c.credentials.User}, {"CHAP_R", formatBinary(response)}}
	if c.mutual() {
		// As long as the hash, like open-iscsi's.
		random := make([]byte, 1+len(response)-markLen)
		rand.Read(random)
		c.id, c.challenge = random[0], slices.Concat(random[1:], c.mark(random[1:]))
		reply = append(reply, pair{"CHAP_I", decimal(uint32(c.id))}, pair{"CHAP_C", formatBinary(c.challenge)})
	}
	return reply, nil
}

// verify checks the target's half of mutual CHAP.
func (c *chap) verify(t text) error {
	name, named := t.get("CHAP_N")
	value, answered := t.get("CHAP_R")
	if !named || !answered {
		return cause.Errorf(cause.NoMutualCHAP, "the target skipped its half of mutual CHAP; give it the user %q and its secret",
			c.credentials.ReverseUser).Instead(ErrAuth)
	}
	if name != c.credentials.ReverseUser {
		return cause.Errorf(cause.TargetCHAPWrong, "the target calls itself %.64q in mutual CHAP, and we expect %q; check rd.iscsi.in.username",
			name, c.credentials.ReverseUser).Instead(ErrAuth)
	}
	got, err := parseBinary(value)
	if err != nil || subtle.ConstantTimeCompare(got, c.algorithm.response(c.id, c.credentials.ReverseSecret, c.challenge)) != 1 {
		return cause.Errorf(cause.TargetCHAPWrong, "the target does not know the secret of %q in mutual CHAP; check rd.iscsi.in.password",
			name).Instead(ErrAuth)
	}
	return nil
}
