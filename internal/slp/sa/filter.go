package sa

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
)

// Limits on the work that one request can cause.
const (
	maxFilterDepth = 16
	maxFilterTerms = 128 // each wildcard counts as one too
)

// attributes maps a folded tag to its values. A keyword has none.
type attributes map[string][]value

// filter is a parsed predicate (RFC 2608 section 8.1, RFC 2254).
type filter struct {
	matches   func(attributes) bool
	shortlist shortlist
}

// parseFilter also takes a filter without its outer parentheses, which is how
// RFC 4018 prints its compound queries.
func parseFilter(predicate string) (filter, error) {
	predicate = strings.TrimSpace(predicate)
	if predicate == "" {
		return filter{matches: func(attributes) bool { return true }}, nil
	}
	if predicate[0] != '(' {
		predicate = "(" + predicate + ")"
	}
	p := filterParser{rest: predicate}
	f, err := p.filter(1, false)
	if err == nil && p.rest != "" {
		return filter{}, errors.New("text follows the filter")
	}
	return f, err
}

type filterParser struct {
	rest  string
	terms int
}

// accept consumes token, and white space before it, if it comes next.
func (p *filterParser) accept(token string) bool {
	var ok bool
	p.rest, ok = strings.CutPrefix(strings.TrimLeft(p.rest, " \t\r\n"), token)
	return ok
}

// filter carries negation down to the terms, because SLP applies it to each
// value: (!(y=0)) matches y=0,1.
func (p *filterParser) filter(depth int, negate bool) (filter, error) {
	if depth > maxFilterDepth {
		return filter{}, fmt.Errorf("the filter nests deeper than %d", maxFilterDepth)
	}
	if !p.accept("(") {
		return filter{}, errors.New(`"(" is missing`)
	}
	var f filter
	var err error
	switch {
	case p.accept("&"):
		f, err = p.list(depth, negate, !negate)
	case p.accept("|"):
		f, err = p.list(depth, negate, negate)
	case p.accept("!"):
		f, err = p.filter(depth+1, !negate)
	default:
		f, err = p.term(negate)
	}
	if err == nil && !p.accept(")") {
		return filter{}, errors.New(`")" is missing`)
	}
	return f, err
}

// list reads one or more filters, of which all or else one must match.
func (p *filterParser) list(depth int, negate, all bool) (filter, error) {
	var parts []filter
	var lists []shortlist
	for len(parts) == 0 || strings.HasPrefix(strings.TrimSpace(p.rest), "(") {
		part, err := p.filter(depth+1, negate)
		if err != nil {
			return filter{}, err
		}
		parts, lists = append(parts, part), append(lists, part.shortlist)
	}
	combine := union
	if all {
		combine = shortest
	}
	return filter{shortlist: combine(lists), matches: func(attrs attributes) bool {
		for _, part := range parts {
			if part.matches(attrs) != all {
				return !all
			}
		}
		return all
	}}, nil
}

func (p *filterParser) term(negate bool) (filter, error) {
	end := strings.IndexAny(p.rest, "()")
	if end < 0 {
		return filter{}, errors.New(`")" is missing`)
	}
	text := p.rest[:end]
	p.rest = p.rest[end:]
	if p.terms += 1 + strings.Count(text, "*"); p.terms > maxFilterTerms {
		return filter{}, fmt.Errorf("the filter has more than %d terms and wildcards", maxFilterTerms)
	}
	tag, operand, found := strings.Cut(text, "=")
	operator := byte('=')
	if n := len(tag) - 1; n >= 0 && strings.IndexByte("<>~", tag[n]) >= 0 {
		tag, operator = tag[:n], tag[n]
	}
	if !found || strings.TrimSpace(tag) == "" || strings.ContainsAny(tag, "*<>~!,") {
		return filter{}, errors.New("a term has the form (tag=value), (tag<=value) or (tag>=value)")
	}
	tag, err := unescape(tag)
	if err != nil {
		return filter{}, err
	}
	tag, operand = fold(tag), strings.TrimSpace(operand)
	if operator == '=' && operand == "*" {
		return filter{matches: func(attrs attributes) bool {
			_, present := attrs[tag]
			return present != negate
		}}, nil
	}
	test, err := comparison(operator, operand)
	if err != nil {
		return filter{}, err
	}
	var f filter
	if operator == '=' && !strings.Contains(operand, "*") {
		text, _ := unescape(operand) // comparison has checked it
		if addr, err := netip.ParseAddr(text); err == nil && tag == tagAuthAddr {
			test = func(v value) bool { return v.holds(addr) }
		} else if !negate {
			f.shortlist = shortlistOf(term{tag, newValue(text)})
		}
	}
	f.matches = func(attrs attributes) bool {
		values := attrs[tag]
		if len(values) == 0 {
			return negate
		}
		return slices.ContainsFunc(values, func(v value) bool { return test(v) != negate })
	}
	return f, nil
}

// comparison returns the test of one value. Values of different kinds never
// match, and "approximately" is taken as "equal".
func comparison(operator byte, operand string) (func(value) bool, error) {
	if strings.Contains(operand, "*") {
		if operator != '=' {
			return nil, errors.New(`a wildcard needs "="`)
		}
		wild, err := parsePattern(operand)
		return func(v value) bool { return v.kind == kindString && wild.matches(v.text) }, err
	}
	text, err := unescape(operand)
	want := newValue(text)
	return func(v value) bool {
		switch {
		case v.kind != want.kind:
			return false
		case operator == '<':
			return v.kind != kindBoolean && v.compare(want) <= 0
		case operator == '>':
			return v.kind != kindBoolean && v.compare(want) >= 0
		}
		return v == want
	}, err
}
