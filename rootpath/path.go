// Package rootpath holds the values that name an iSCSI boot disk, and their
// syntax: the root path of RFC 4173, iSCSI names, LUNs and portals. It does no
// I/O.
package rootpath

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
)

const scheme = "iscsi:"

// ErrNotISCSI is in the error for a root path of another kind, such as NFS.
var ErrNotISCSI = errors.New("not an iSCSI root path")

// ErrURL is in the error for a disk that is named as QEMU and libiscsi do.
var ErrURL = errors.New("this is a URL, and no root path")

// Path is a parsed root path. A blank Host or Target is left to discovery.
type Path struct {
	Portal
	// PortGiven tells a written port from the default.
	PortGiven bool

	LUN LUN
	// LUNField is the LUN as written. A blank field leaves room to choose,
	// and a field of decimal digits may have been meant as decimal.
	LUNField string

	Target Name

	// Credentials, Iface and Netdev are dracut's additions: CHAP, an
	// open-iscsi interface record, and the network interface to use.
	Credentials Credentials
	Iface       string
	Netdev      string
}

// String returns the path in RFC 4173's form, which has no credentials.
func (p Path) String() string {
	host, port := p.Host, ""
	if strings.Contains(host, ":") {
		host = "[" + host + "]"
	}
	if p.PortGiven || p.Port != DefaultPort && p.Port != 0 {
		port = strconv.Itoa(int(p.Port))
	}
	lun := p.LUNField
	if lun == "" && p.LUN != (LUN{}) {
		lun = p.LUN.Short()
	}
	if strings.Contains(string(p.Target), "@") {
		host = "@" + host
	}
	return scheme + strings.Join([]string{host, "", port, lun, string(p.Target)}, ":")
}

// SyntaxError says which field of a root path is wrong. It holds no secret.
type SyntaxError struct {
	// Path is the root path, with whatever may be a secret masked.
	Path string
	// Field is "scheme", "credentials", "server", "protocol", "port",
	// "interface", "LUN" or "target", or empty when the fields cannot be
	// told apart.
	Field string
	// Value is the text of Field, or empty if that may be a secret.
	Value string
	Err   error
	// Fix shows the right form.
	Fix string
}

func (e *SyntaxError) Error() string {
	where := ""
	switch {
	case e.Value != "":
		where = fmt.Sprintf("%s field %q: ", e.Field, e.Value)
	case e.Field != "" && e.Field != "scheme":
		where = e.Field + " field: "
	}
	return fmt.Sprintf("root path %q: %s%v; %s", e.Path, where, e.Err, e.Fix)
}

func (e *SyntaxError) Unwrap() error { return e.Err }

// Is reports whether s is meant as an iSCSI root path, valid or not.
func Is(s string) bool {
	s = trim(s)
	return len(s) >= len(scheme) && strings.EqualFold(s[:len(scheme)], scheme)
}

// trim drops what DHCP servers and their configuration files leave round a
// value: NULs, white space and a pair of quotes.
func trim(s string) string {
	const padding = "\x00 \t\r\n"
	s = strings.Trim(s, padding)
	if len(s) >= 2 && (s[0] == '"' || s[0] == '\'') && s[len(s)-1] == s[0] {
		s = strings.Trim(s[1:len(s)-1], padding)
	}
	return s
}
