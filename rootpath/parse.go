package rootpath

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"
)

const (
	// maxPath is far above the longest host name, target name and secrets.
	maxPath = 4096

	generalForm = "the form is iscsi:server:protocol:port:LUN:target, as in iscsi:192.0.2.1::::iqn.2026-01.com.example:root"

	// Between server and target stand protocol, port and LUN. dracut allows
	// a netdev, or an iface and a netdev, before the LUN.
	minMiddle = 3
	maxMiddle = 5
)

// Parse reads a root path of RFC 4173 section 5, with dracut's additions:
//
//	iscsi:[user:secret[:user:secret]@]server:protocol:port[[:iface]:netdev]:LUN:target
//
// Every field may be blank. The error is a [*SyntaxError].
func Parse(s string) (Path, error) {
	s = trim(s)
	switch {
	case len(s) > maxPath:
		return Path{}, &SyntaxError{Path: "...", Err: fmt.Errorf("longer than %d bytes", maxPath), Fix: generalForm}
	case !Is(s):
		return Path{}, &SyntaxError{Path: redact(s), Field: "scheme", Err: ErrNotISCSI, Fix: generalForm}
	}
	p, err := parseBody(s[len(scheme):])
	if err != nil {
		err.Path = scheme + redact(s[len(scheme):])
		return Path{}, err
	}
	return p, nil
}

// redact masks all that precedes the last "@": in a path that does not parse,
// any of it may be a secret.
func redact(s string) string {
	if before, options, ok := strings.Cut(s, "?"); ok && strings.Contains(s, "//") && !strings.Contains(options, "@") {
		s = before + "?" + mask
	} else if ok && strings.Contains(s, "//") {
		return mask
	}
	if i := strings.LastIndexByte(s, '@'); i > 0 {
		return mask + s[i:]
	}
	return s
}

func parseBody(body string) (Path, *SyntaxError) {
	if url, ok := strings.CutPrefix(body, "//"); ok {
		return Path{}, &SyntaxError{Err: ErrURL, Fix: fromURL(url)}
	}
	login, rest, found := strings.Cut(body, "@")
	if !found {
		return parseAddress(body)
	}
	credentials, err := parseCredentials(login)
	if err != nil {
		return Path{}, &SyntaxError{Field: "credentials", Err: err,
			Fix: `write iscsi:user:secret@server:..., or iscsi:@server:... if the "@" is part of the target name`}
	}
	if login != "" && strings.Contains(rest, "@") {
		return Path{}, &SyntaxError{Field: "credentials", Err: errors.New(`a second "@" may belong to a secret or to the target`),
			Fix: "give the credentials as rd.iscsi.username= and rd.iscsi.password= instead"}
	}
	p, syntax := parseAddress(rest)
	p.Credentials = credentials
	if syntax != nil && strings.Contains(rest, "@") {
		syntax.Value, syntax.Fix = "", generalForm
	}
	return p, syntax
}

// fromURL shows [USER%SECRET@]HOST[:PORT]/TARGET/LUN as a root path. Its LUN is decimal.
func fromURL(url string) string {
	at := strings.LastIndexByte(url, '@')
	url, _, _ = strings.Cut(url[at+1:], "?") // libiscsi takes secrets there too
	parts := append(strings.Split(url, "/"), "", "")
	portal, portalErr := ParsePortal(parts[0])
	lun, lunErr := strconv.ParseUint(cmp.Or(parts[2], "0"), 10, 14)
	if portalErr != nil || lunErr != nil {
		return generalForm
	}
	fix := "write " + Path{Portal: portal, LUN: LUNFromLinux(lun), Target: Name(parts[1])}.String()
	if at >= 0 {
		fix += "; CHAP goes in rd.iscsi.username= and rd.iscsi.password="
	}
	return fix
}

// parseAddress reads what follows the credentials.
func parseAddress(s string) (Path, *SyntaxError) {
	server, middle, target, syntax := split(s)
	if syntax != nil {
		return Path{}, syntax
	}
	protocol, port, lun := middle[0], middle[1], middle[len(middle)-1]
	p := Path{PortGiven: port != "", LUNField: lun}
	var err error
	if server != "" {
		if p.Host, err = parseHost(server); err != nil {
			return Path{}, &SyntaxError{Field: "server", Value: server, Err: err,
				Fix: "write 192.0.2.1, [2001:db8::1] or san.example.com, or leave it blank for discovery"}
		}
	}
	if !isTCP(protocol) {
		return Path{}, &SyntaxError{Field: "protocol", Value: protocol, Err: errors.New("iSCSI runs over TCP only"),
			Fix: "write 6 or leave it blank; " + generalForm}
	}
	if p.Port, err = parsePort(port); err != nil {
		return Path{}, &SyntaxError{Field: "port", Value: port, Err: err, Fix: "leave it blank for 3260"}
	}
	switch interfaces := middle[2 : len(middle)-1]; len(interfaces) {
	case 1:
		p.Netdev = interfaces[0]
	case 2:
		p.Iface, p.Netdev = interfaces[0], interfaces[1]
	}
	for _, name := range []string{p.Iface, p.Netdev} {
		// A number here is a port or LUN pushed aside by a stray colon.
		if name != "" && (!isInterfaceName(name) || isDecimal(name)) {
			return Path{}, &SyntaxError{Field: "interface", Value: name,
				Err: errors.New("this is no interface name, so the path may have a colon too many"), Fix: generalForm}
		}
	}
	if p.LUN, err = parseLUN(lun); err != nil {
		return Path{}, &SyntaxError{Field: "LUN", Value: lun, Err: err,
			Fix: "write 1 for LUN 1, a for LUN 10, 10 for LUN 16, or groups such as 4186-9"}
	}
	if target != "" {
		if p.Target, err = ParseName(target); err != nil {
			return Path{}, &SyntaxError{Field: "target", Value: target, Err: err,
				Fix: "write a name such as iqn.2026-01.com.example:root"}
		}
	}
	return p, nil
}

func isTCP(protocol string) bool {
	return protocol == "" || protocol == "6" || strings.EqualFold(protocol, "tcp")
}

// split separates the fields. Target names contain colons and dracut adds
// optional fields, so the target starts at the first iqn., eui. or naa.; a
// name of no type can only follow the RFC's four fields.
func split(s string) (server string, middle []string, target string, err *SyntaxError) {
	fields := strings.Split(s, ":")
	if end := strings.Index(s, "]:"); end >= 0 && s[0] == '[' {
		fields = append([]string{s[:end+1]}, strings.Split(s[end+2:], ":")...)
	}
	// A server may be called naa.example.com, so the search starts after it.
	typed := slices.IndexFunc(fields[1:], hasTypePrefix)
	if fixed, ok := bracketed(fields, typed); ok {
		return "", nil, "", &SyntaxError{Field: "server", Err: errBrackets, Fix: "write " + fixed}
	}
	server, fields = fields[0], fields[1:]
	count := typed
	switch {
	case typed < 0 && len(fields) <= minMiddle, typed >= 0 && typed < minMiddle:
		return "", nil, "", &SyntaxError{Err: errors.New("too few fields"), Fix: completed(server, fields, typed)}
	case typed > maxMiddle:
		return "", nil, "", &SyntaxError{Err: errors.New("too many fields before the target name"), Fix: generalForm}
	case typed < 0 && len(fields) <= maxMiddle+1 && fields[len(fields)-1] == "":
		count = len(fields) - 1 // no target at all
	case typed < 0:
		count = minMiddle
	}
	target = strings.Join(fields[count:], ":")
	if strings.HasPrefix(target, ":") {
		return "", nil, "", &SyntaxError{Err: errors.New("too many fields before the target name"), Fix: generalForm}
	}
	return server, fields[:count], target, nil
}

// bracketed looks for a bare IPv6 address at the start of fields, and returns
// the path as it should have been written.
func bracketed(fields []string, typed int) (string, bool) {
	target := typed + 1
	if typed < 0 {
		target = len(fields) - 1
	}
	end := target - minMiddle
	if end < 3 { // the shortest address, "::1", has three fields
		return "", false
	}
	host := strings.Join(fields[:end], ":")
	// "::" is blank fields, and "::3260" a blank server with a port.
	if addr, err := netip.ParseAddr(host); err != nil || fields[0] == "" && !addr.IsLoopback() {
		return "", false
	}
	return scheme + "[" + host + "]:" + strings.Join(fields[end:], ":"), true
}

// completed shows a path with too few fields as it was probably meant.
func completed(server string, fields []string, typed int) string {
	if hasTypePrefix(server) && typed < 0 {
		server, fields, typed = "", append([]string{server}, fields...), 0
	}
	given, target := fields, ""
	if typed >= 0 {
		given, target = fields[:typed], strings.Join(fields[typed:], ":")
	}
	var port, lun string
	for _, field := range given {
		switch {
		case isTCP(field):
		case isDecimal(field) && len(field) >= 4 && port == "":
			port = field
		case isHex(field) && lun == "":
			lun = field
		default:
			return generalForm
		}
	}
	if _, err := parseHost(server); server != "" && err != nil {
		return generalForm
	}
	return "write " + scheme + strings.Join([]string{server, "", port, lun, target}, ":") +
		"; the fields are server:protocol:port:LUN:target"
}
