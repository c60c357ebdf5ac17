package iscsi

import (
	"encoding/base64"
	"encoding/hex"
	"errors"
	"fmt"
	"strconv"
	"strings"
)

// The answers of RFC 7143 section 6.2 that are no value.
const (
	notUnderstood = "NotUnderstood"
	irrelevant    = "Irrelevant"
	rejected      = "Reject"
)

// maxKey is the longest key name (RFC 7143 section 6.1).
const maxKey = 63

type pair struct{ key, value string }

// text is the key=value pairs of one request or response, in order.
type text []pair

func (t text) get(key string) (string, bool) {
	for _, p := range t {
		if p.key == key {
			return p.value, true
		}
	}
	return "", false
}

func (t text) encode() []byte {
	var b []byte
	for _, p := range t {
		b = append(b, p.key+"="+p.value+"\x00"...)
	}
	return b
}

// String shows the pairs for a trace, without what would let a reader attack
// the CHAP secret.
func (t text) String() string {
	words := make([]string, len(t))
	for i, p := range t {
		if p.key == "CHAP_R" || p.key == "CHAP_C" {
			p.value = "***"
		}
		words[i] = p.key + "=" + p.value
	}
	return strings.Join(words, " ")
}

// parseText tolerates a missing last NUL and padding counted as data.
func parseText(data []byte) (text, error) {
	var t text
	for field := range strings.SplitSeq(string(data), "\x00") {
		if field == "" {
			continue
		}
		key, value, ok := strings.Cut(field, "=")
		if !ok || key == "" || len(key) > maxKey {
			return nil, fmt.Errorf("the target sent %.40q, which is not key=value", field)
		}
		t = append(t, pair{key, value})
	}
	return t, nil
}

func isRefusal(value string) bool {
	return value == notUnderstood || value == irrelevant || value == rejected
}

// parseNumber reads a decimal or hexadecimal constant (RFC 7143 section 6.1).
func parseNumber(s string) (uint32, error) {
	base := 10
	if strings.HasPrefix(s, "0x") || strings.HasPrefix(s, "0X") {
		s, base = s[2:], 16
	}
	n, err := strconv.ParseUint(s, base, 32)
	if err != nil {
		return 0, errors.New("not a number")
	}
	return uint32(n), nil
}

// parseBinary reads a hexadecimal or base64 constant (RFC 7143 section 6.1).
func parseBinary(s string) ([]byte, error) {
	if len(s) > 2 {
		switch digits := s[2:]; s[:2] {
		case "0x", "0X":
			// An odd count of digits implies a leading zero.
			return hex.DecodeString(strings.Repeat("0", len(digits)%2) + digits)
		case "0b", "0B":
			return base64.RawStdEncoding.DecodeString(strings.TrimRight(digits, "="))
		}
	}
	return nil, errors.New("neither hexadecimal nor base64")
}

func formatBinary(b []byte) string { return "0x" + hex.EncodeToString(b) }
