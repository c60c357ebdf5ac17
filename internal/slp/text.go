package slp

import (
	"encoding/hex"
	"errors"
	"strings"
)

// reserved is the set of RFC 2608 section 5, less the control characters.
const reserved = `(),\!<=>~`

// Escape writes s as a tag or value in an attribute list.
func Escape(s string) string { return escape(s, reserved) }

// EscapeScope writes s as an item of a scope list (RFC 2608 section 6.4.1).
func EscapeScope(s string) string { return escape(s, reserved+";*+") }

// Equals returns the search filter that matches exactly this value: a star in
// it is no wildcard.
func Equals(tag, value string) string { return "(" + tag + "=" + escape(value, reserved+"*") + ")" }

// And returns the search filter that matches where all of filters do.
func And(filters ...string) string { return "(&" + strings.Join(filters, "") + ")" }

// Or returns the search filter that matches where one of filters does.
func Or(filters ...string) string { return "(|" + strings.Join(filters, "") + ")" }

func escape(s, special string) string {
	var out []byte
	for _, c := range []byte(s) {
		if c < ' ' || c == 0x7f || strings.IndexByte(special, c) >= 0 {
			out = hex.AppendEncode(append(out, '\\'), []byte{c})
		} else {
			out = append(out, c)
		}
	}
	return string(out)
}

// Unescape restores each backslash and two hexadecimal digits to a byte. Any
// byte may be escaped, since RFC 4018 writes UTF-8 that way.
func Unescape(s string) (string, error) {
	var out []byte
	for {
		before, after, found := strings.Cut(s, `\`)
		out = append(out, before...)
		if !found {
			return string(out), nil
		}
		b, err := hex.DecodeString(after[:min(2, len(after))])
		if err != nil || len(b) != 1 {
			return "", errors.New(`a backslash must be followed by two hexadecimal digits; write \5c for the backslash itself`)
		}
		out, s = append(out, b[0]), after[2:]
	}
}

// Attribute returns the first value of tag in an attribute list, unescaped. It
// is empty if there is none.
func Attribute(list, tag string) string {
	for item := range strings.SplitSeq(list, "(") {
		name, values, _ := strings.Cut(item, "=")
		if end := strings.IndexAny(values, ",)"); end >= 0 && strings.EqualFold(strings.TrimSpace(name), tag) {
			value, _ := Unescape(strings.TrimSpace(values[:end]))
			return value
		}
	}
	return ""
}
