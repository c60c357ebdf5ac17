package sa

import (
	"cmp"
	"errors"
	"net/netip"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/iscsiboot/iscsiboot/internal/slp"
	"github.com/iscsiboot/iscsiboot/rootpath"
)

// kind is the implicit type of a value (RFC 2608 section 5).
type kind int

const (
	kindString kind = iota
	kindInteger
	kindBoolean
	kindOpaque
)

const opaquePrefix = "\xff"

// value is an attribute's or a filter's value in the form that is compared.
type value struct {
	kind   kind
	text   string
	number int64
}

// newValue types an unescaped value.
func newValue(s string) value {
	if strings.HasPrefix(s, opaquePrefix) {
		return value{kind: kindOpaque, text: s}
	}
	s = fold(s)
	if n, err := strconv.ParseInt(s, 10, 32); err == nil && s[0] != '+' {
		return value{kind: kindInteger, number: n}
	}
	if s == "true" || s == "false" {
		return value{kind: kindBoolean, text: s}
	}
	return value{text: s}
}

func (v value) compare(other value) int {
	return cmp.Or(cmp.Compare(v.number, other.number), cmp.Compare(v.text, other.text))
}

// holds reports whether v is an address, or a network that has it. RFC 4018
// knows only addresses, but access lists name networks.
func (v value) holds(addr netip.Addr) bool {
	if network, err := netip.ParsePrefix(v.text); err == nil {
		return network.Contains(addr)
	}
	own, _ := netip.ParseAddr(v.text)
	return own == addr
}

// unescape restores a value, which must be UTF-8 unless it is opaque.
func unescape(escaped string) (string, error) {
	s, err := slp.Unescape(escaped)
	if err == nil && !strings.HasPrefix(s, opaquePrefix) && !utf8.ValidString(s) {
		return "", errors.New("the value is not UTF-8")
	}
	return s, err
}

// fold drops the differences of case and white space that RFC 2608 section 6.4
// ignores. Beyond ASCII it follows RFC 3722, as initiators do for their names.
func fold(s string) string {
	return strings.Join(strings.Fields(string(rootpath.Name(s).Fold())), " ")
}

// pattern is the folded pieces of a string between its wildcards.
type pattern []string

func parsePattern(escaped string) (pattern, error) {
	pieces := strings.Split(strings.TrimSpace(escaped), "*")
	for i, piece := range pieces {
		s, err := unescape(piece)
		if err != nil {
			return nil, err
		}
		// The stars keep fold from trimming a space beside a wildcard.
		s = fold("*" + s + "*")
		pieces[i] = s[1 : len(s)-1]
	}
	return pieces, nil
}

// matches takes each piece at its first occurrence, so it never backtracks.
func (p pattern) matches(s string) bool {
	s, ok := strings.CutPrefix(s, p[0])
	if !ok || len(p) == 1 {
		return ok && s == ""
	}
	for _, piece := range p[1 : len(p)-1] {
		if _, s, ok = strings.Cut(s, piece); !ok {
			return false
		}
	}
	return strings.HasSuffix(s, p[len(p)-1])
}
