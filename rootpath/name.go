package rootpath

import (
	"errors"
	"fmt"
	"net"
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/unicode/norm"
)

// maxName is the longest iSCSI name in bytes (RFC 7143 section 4.2.7.1).
const maxName = 223

// Name is an iSCSI name as it was written. Compare names with [Name.Equal]:
// the spelling is kept because some targets compare bytes.
type Name string

// ParseName checks that s can serve as an iSCSI name. Deployed targets use
// capitals, underscores and names of no type, so it refuses only what cannot
// be sent or shown safely; [Name.Check] applies the full rules.
func ParseName(s string) (Name, error) {
	switch {
	case s == "":
		return "", errors.New("the name is empty")
	case len(s) > maxName:
		return "", fmt.Errorf("the name is %d bytes long and the limit is %d", len(s), maxName)
	case !utf8.ValidString(s):
		return "", errors.New("the name is not UTF-8")
	}
	for _, r := range s {
		if r == ' ' || r == '"' || r == '\'' || !unicode.IsPrint(r) && !mapsToNothing(r) {
			return "", fmt.Errorf("a name cannot contain %q", r)
		}
	}
	return Name(s), nil
}

// EUIName returns the name "eui." plus the EUI-64 of a MAC address
// (RFC 7143 section 4.2.7.5). It reports false for other kinds of address.
func EUIName(mac net.HardwareAddr) (Name, bool) {
	switch len(mac) {
	case 6:
		return Name(fmt.Sprintf("eui.%xfffe%x", []byte(mac[:3]), []byte(mac[3:]))), true
	case 8:
		return Name(fmt.Sprintf("eui.%x", []byte(mac))), true
	}
	return "", false
}

// Fold returns the form in which RFC 3722 compares names: invisible
// characters dropped, case folded, and normalised to NFKC.
func (n Name) Fold() Name {
	var b strings.Builder
	// Once decomposed, only sharp s folds to more than one character, which
	// saves carrying RFC 3454's table B.2.
	for _, r := range norm.NFKD.String(string(n)) {
		switch {
		case mapsToNothing(r):
		case r == 'ß':
			b.WriteString("ss")
		case r == 'ı': // its capital is the ASCII I, but it is another letter
			b.WriteRune(r)
		default:
			b.WriteRune(unicode.ToLower(unicode.ToUpper(r)))
		}
	}
	return Name(norm.NFKC.String(b.String()))
}

// mapsToNothing is table B.1 of RFC 3454.
func mapsToNothing(r rune) bool {
	switch r {
	case 0x00ad, 0x034f, 0x1806, 0x2060, 0xfeff:
		return true
	}
	return 0x180b <= r && r <= 0x180d || 0x200b <= r && r <= 0x200d || 0xfe00 <= r && r <= 0xfe0f
}

// Equal reports whether n and other name the same node.
func (n Name) Equal(other Name) bool { return n == other || n.Fold() == other.Fold() }

// Check says how the folded name departs from the iqn, eui and naa formats of
// RFC 7143 section 4.2.7.3, or returns nil. Many targets accept such a name.
func (n Name) Check() error {
	s := string(n.Fold())
	for _, r := range s {
		if r == '。' || r < utf8.RuneSelf && !isAlphanumeric(r) && !strings.ContainsRune("-.:", r) {
			return fmt.Errorf("RFC 3722 forbids %q in a name", r)
		}
	}
	kind, rest, _ := strings.Cut(s, ".")
	switch kind {
	case "iqn":
		date, authority, _ := strings.Cut(rest, ".")
		year, month, _ := strings.Cut(date, "-")
		if len(year) != 4 || len(month) != 2 || !isDecimal(year+month) || month < "01" || month > "12" ||
			authority == "" || authority[0] == ':' {
			return errors.New("an iqn name has the form iqn.2026-01.com.example:anything")
		}
	case "eui":
		if len(rest) != 16 || !isHex(rest) {
			return errors.New("an eui name has 16 hexadecimal digits")
		}
	case "naa":
		if len(rest) != 16 && len(rest) != 32 || !isHex(rest) {
			return errors.New("an naa name has 16 or 32 hexadecimal digits")
		}
	default:
		return errors.New("a name starts with iqn., eui. or naa.") //nolint:staticcheck,revive // the dot belongs to the prefix
	}
	return nil
}

// hasTypePrefix reports whether s starts like an iqn, eui or naa name.
func hasTypePrefix(s string) bool {
	s = strings.ToLower(s)
	return strings.HasPrefix(s, "iqn.") || strings.HasPrefix(s, "eui.") || strings.HasPrefix(s, "naa.")
}

func isAlphanumeric(r rune) bool {
	return 'a' <= r && r <= 'z' || 'A' <= r && r <= 'Z' || '0' <= r && r <= '9'
}

func isDecimal(s string) bool { return s != "" && strings.Trim(s, "0123456789") == "" }

func isHex(s string) bool { return s != "" && strings.Trim(s, "0123456789abcdefABCDEF") == "" }
