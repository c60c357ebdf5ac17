package sa

import (
	"encoding/hex"
	"fmt"
	"strings"

	"github.com/iscsiboot/iscsiboot/internal/slp"
)

// Registration is one advertised service. Its strings are unescaped, except
// for the URL.
type Registration struct {
	URL        string
	Language   string
	Lifetime   uint16 // seconds for which a client may keep the URL
	Type       string
	Scopes     []string
	Attributes []Attribute
}

// Attribute is a tag in lower case with its values. A keyword has none.
type Attribute struct {
	Tag    string
	Values []string
}

// String writes the registration as [ReadFile] reads it.
func (r Registration) String() string {
	var b strings.Builder
	fmt.Fprintf(&b, "%s,%s,%d", r.URL, r.Language, r.Lifetime)
	if r.Type != typeOf(r.URL) {
		b.WriteString("," + r.Type)
	}
	b.WriteByte('\n')
	// What would read as a quote or a comment is escaped too.
	protect := strings.NewReplacer(`"`, `\22`, `'`, `\27`, " #", ` \23`, " ;", ` \3b`)
	for _, a := range append([]Attribute{{tagScopes, r.Scopes}}, r.Attributes...) {
		b.WriteString(protect.Replace(a.escaped()) + "\n")
	}
	return b.String()
}

// escaped returns "tag=value,value", or the tag alone for a keyword.
func (a Attribute) escaped() string {
	var b strings.Builder
	b.WriteString(slp.Escape(a.Tag))
	separator := "="
	for _, v := range a.Values {
		b.WriteString(separator)
		separator = ","
		if !strings.HasPrefix(v, opaquePrefix) {
			b.WriteString(slp.Escape(v))
			continue
		}
		for _, c := range []byte(v) {
			b.WriteString(`\` + hex.EncodeToString([]byte{c}))
		}
	}
	return b.String()
}

// listed returns the attribute as an item of an attribute list.
func (a Attribute) listed() string {
	if len(a.Values) == 0 {
		return a.escaped()
	}
	return "(" + a.escaped() + ")"
}

// typeOf returns the service type that a URL implies (RFC 2608 section 4.1).
func typeOf(url string) string {
	serviceType, _, _ := strings.Cut(url, "://")
	return strings.ToLower(serviceType)
}

// isPolicy reports whether an attribute may be searched but not handed out
// without IPsec (RFC 4018 section 6).
func isPolicy(tag string) bool { return strings.HasPrefix(tag, "auth-") || tag == slp.AttrBootList }
