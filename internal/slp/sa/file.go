package sa

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"github.com/iscsiboot/iscsiboot/internal/settings/textfile"
	"github.com/iscsiboot/iscsiboot/internal/slp"
	"github.com/iscsiboot/iscsiboot/rootpath"
)

const (
	maxFileSize = 16 << 20
	maxURL      = 1024 // so that a datagram has room for one

	tagScopes   = "scopes"
	tagAuthAddr = "auth-addr"
)

// File is the content of a registration file.
type File struct {
	Registrations []Registration
	// Warnings, each with file and line, are about what is legal but unlikely
	// to be meant.
	Warnings []string
}

// ReadFile reads OpenSLP's registration format. If scopes is not empty,
// registrations may name only those, and are in all of them by default;
// otherwise the default is DEFAULT.
func ReadFile(path string, scopes []string) (File, error) {
	lines, err := textfile.Read(path, maxFileSize)
	if err != nil {
		return File{}, err
	}
	return parseFile(path, lines, scopes)
}

func parseFile(name string, lines, scopes []string) (File, error) {
	p := fileParser{name: name, scopes: scopes, firstSeen: map[[2]string]int{}}
	for i, line := range lines {
		p.line = i + 1
		if err := p.parseLine(strings.TrimSpace(line)); err != nil {
			return File{}, fmt.Errorf("%s:%d: %w", name, p.line, err)
		}
	}
	p.finish()
	if len(p.file.Registrations) == 0 {
		p.file.Warnings = append(p.file.Warnings, name+": there is no registration, so no target will be found")
	}
	return p.file, nil
}

type fileParser struct {
	name      string
	scopes    []string
	line      int
	file      File
	firstSeen map[[2]string]int // line by URL and language

	current *Registration // nil between registrations
	target  rootpath.Name // from current's URL; empty for other services
}

func (p *fileParser) warn(format string, args ...any) {
	p.file.Warnings = append(p.file.Warnings, fmt.Sprintf("%s:%d: ", p.name, p.line)+fmt.Sprintf(format, args...))
}

func (p *fileParser) parseLine(line string) error {
	tag, values, hasValues := strings.Cut(line, "=")
	switch {
	case line == "":
		p.finish()
	case line[0] == '#' || line[0] == ';':
	case strings.Contains(tag, "://"):
		p.finish()
		return p.parseURL(cutComment(line))
	case p.current == nil:
		// Adding it to the registration above could let a host boot the wrong disk.
		return fmt.Errorf("%.80q belongs to no registration: one starts with a line such as "+
			"%s://192.0.2.1:3260/iqn.2026-01.com.example:root,en,65535 and ends at a blank line", line, slp.TypeTarget)
	case hasValues:
		return p.parseAttribute(fold(tag), values)
	default:
		return p.parseKeyword(fold(cutComment(line)))
	}
	return nil
}

// parseURL reads url[,language[,lifetime[,type]]].
func (p *fileParser) parseURL(line string) error {
	fields := splitList(line)
	if len(fields) == 0 || len(fields) > 4 {
		return errors.New("a registration starts with URL,LANGUAGE,LIFETIME")
	}
	r := Registration{URL: fields[0], Language: slp.Language, Lifetime: math.MaxUint16, Type: typeOf(fields[0])}
	if len(r.URL) > maxURL || strings.ContainsFunc(r.URL, func(c rune) bool { return c == ' ' || !unicode.IsPrint(c) }) {
		return fmt.Errorf("a URL has no spaces or control characters and at most %d bytes; commas set off the language and lifetime", maxURL)
	}
	if len(fields) > 1 {
		if r.Language = strings.ToLower(fields[1]); strings.Trim(r.Language, "abcdefghijklmnopqrstuvwxyz-") != "" {
			return fmt.Errorf("language %q is not a tag such as en; write URL,LANGUAGE,LIFETIME", fields[1])
		}
	}
	if len(fields) > 2 {
		lifetime, err := strconv.ParseUint(fields[2], 10, 16)
		if err != nil || lifetime == 0 {
			return fmt.Errorf("lifetime %q is not a number of seconds from 1 to 65535", fields[2])
		}
		r.Lifetime = uint16(lifetime)
	}
	// A service: URL is its own type; the field is for other schemes.
	if len(fields) > 3 && !strings.HasPrefix(r.Type, "service:") {
		r.Type = strings.ToLower(fields[3])
	}
	if err := p.checkService(r); err != nil {
		return err
	}
	key := [2]string{r.URL, r.Language}
	if first, ok := p.firstSeen[key]; ok {
		return fmt.Errorf("this URL is already registered on line %d; merge the two, or end one with /IDENTITY", first)
	}
	p.firstSeen[key] = p.line
	p.current = &r
	return nil
}

func (p *fileParser) checkService(r Registration) error {
	if r.Type != slp.TypeTarget {
		if strings.Contains(r.Type, "iscsi") && r.Type != slp.TypeManagement {
			p.warn("initiators look for type %s, not %s", slp.TypeTarget, r.Type)
		}
		return nil
	}
	u, err := slp.ParseTargetURL(r.URL)
	if err != nil {
		return err
	}
	p.target = u.Name
	if strings.Contains(string(u.Name), ";") {
		return errors.New(`the target name contains ";"; commas set off the language and lifetime`)
	}
	if primary(r.Language) != slp.Language {
		p.warn("initiators ask in language en, not %s", r.Language)
	}
	return nil
}

func (p *fileParser) parseKeyword(tag string) error {
	if !isTag(tag) || strings.Contains(tag, " ") || inTemplate(tag) || p.target != "" && !strings.HasPrefix(tag, "x-") {
		return fmt.Errorf("%.80q is not of the form NAME=VALUE", tag)
	}
	p.attribute(tag)
	return nil
}

func (p *fileParser) parseAttribute(tag, list string) error {
	if !isTag(tag) {
		return fmt.Errorf("%.80q cannot be the name of an attribute", tag)
	}
	if inTemplate(tag) && tag != "alias" { // elsewhere a # may be text
		list = cutComment(list)
	}
	items := splitList(list)
	if len(items) == 0 {
		return fmt.Errorf("%s has no value; give one or remove the line", tag)
	}
	if p.target != "" && !inTemplate(tag) && !strings.HasPrefix(tag, "x-") {
		p.warn("%q is not an attribute of iSCSI targets, which have %s", tag, strings.Join(template(), ", "))
	}
	values := make([]string, len(items))
	for i, item := range items {
		var err error
		if values[i], err = unescape(item); err == nil {
			err = p.checkValue(tag, values[i])
		}
		if err != nil {
			return fmt.Errorf("%s %.80q: %w", tag, item, err)
		}
	}
	if tag == tagScopes {
		p.current.Scopes = append(p.current.Scopes, values...)
	} else {
		a := p.attribute(tag)
		a.Values = append(a.Values, values...)
	}
	return nil
}

func (p *fileParser) checkValue(tag, v string) error {
	switch {
	case tag == tagScopes && len(p.scopes) > 0:
		if !slices.ContainsFunc(p.scopes, func(scope string) bool { return fold(scope) == fold(v) }) {
			return fmt.Errorf("this agent serves only %s; add it to --scope", strings.Join(p.scopes, ","))
		}
	case p.target == "":
	case tag == slp.AttrName:
		if !p.target.Equal(rootpath.Name(v)) {
			return fmt.Errorf("it must equal the name in the URL, %s", p.target)
		}
	case tag == slp.AttrBootList || tag == "auth-name":
		if _, err := rootpath.ParseName(v); err != nil {
			return fmt.Errorf("%w; put commas between names", err)
		}
		if strings.ContainsAny(v, ";*“”‘’") {
			return errors.New("a name cannot contain a semicolon, star or quote; put commas between names, or write any for every host")
		}
	}
	return nil
}

// attribute finds or adds an attribute of the current registration, so that a
// repeated line adds values.
func (p *fileParser) attribute(tag string) *Attribute {
	r := p.current
	i := slices.IndexFunc(r.Attributes, func(a Attribute) bool { return a.Tag == tag })
	if i < 0 {
		i, r.Attributes = len(r.Attributes), append(r.Attributes, Attribute{Tag: tag})
	}
	return &r.Attributes[i]
}

// finish fills in what the current registration left out, and keeps it.
func (p *fileParser) finish() {
	if p.current == nil {
		return
	}
	if p.target != "" {
		if a := p.attribute(slp.AttrName); len(a.Values) == 0 {
			a.Values = []string{string(p.target)}
		}
	}
	if len(p.current.Scopes) == 0 {
		p.current.Scopes = orDefault(p.scopes)
	}
	p.file.Registrations = append(p.file.Registrations, *p.current)
	p.current, p.target = nil, ""
}

func orDefault(scopes []string) []string {
	if len(scopes) == 0 {
		return []string{slp.DefaultScope}
	}
	return scopes
}

// template lists the keys of a target's registration (RFC 4018 section 5.2).
func template() []string {
	return []string{
		tagScopes, slp.AttrName, slp.AttrBootList, "portal-group", "transports",
		"mgmt-entity", "alias", "auth-name", tagAuthAddr, "auth-cred",
	}
}

func inTemplate(tag string) bool { return slices.Contains(template(), tag) }

func isTag(tag string) bool {
	return tag != "" && slp.Escape(tag) == tag && !strings.ContainsAny(tag, `*"'#;`)
}

// cutComment drops a # or ; that follows white space, and the rest of the line.
func cutComment(s string) string {
	for i := 1; i < len(s); i++ {
		if (s[i] == '#' || s[i] == ';') && (s[i-1] == ' ' || s[i-1] == '\t') {
			return s[:i]
		}
	}
	return s
}

// splitList splits at commas. It drops white space, empty items, and quotes
// round the whole list or round an item.
func splitList(s string) []string {
	var items []string
	for item := range strings.SplitSeq(unquote(s), ",") {
		if item = unquote(item); item != "" {
			items = append(items, item)
		}
	}
	return items
}

func unquote(s string) string {
	s = strings.TrimSpace(s)
	if len(s) >= 2 && (s[0] == '"' || s[0] == '\'') && strings.IndexByte(s[1:], s[0]) == len(s)-2 {
		return strings.TrimSpace(s[1 : len(s)-1])
	}
	return s
}
