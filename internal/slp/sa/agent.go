// Package sa is an SLPv2 Service Agent (RFC 2608) for a fixed set of
// registrations: it reads them from a file, searches them and serves them. It
// is apart from package slp so that the boot agent does not link it.
package sa

import (
	"errors"
	"fmt"
	"math"
	"net/netip"
	"slices"
	"strings"

	"github.com/iscsiboot/iscsiboot/internal/slp"
)

// maxTCPReply is also the most that our user agent accepts.
const maxTCPReply = 1 << 20

// Agent turns requests into replies. It never changes and touches no socket.
type Agent struct {
	scopes   []string
	types    []string // that requests may be multicast for
	services []service
}

// service is a registration prepared for searching.
type service struct {
	Registration
	scopes     []string // folded
	attributes attributes
}

// NewAgent returns an agent for scopes and the scopes of its registrations.
func NewAgent(registrations []Registration, scopes []string) *Agent {
	a := &Agent{types: []string{slp.TypeServiceAgent, slp.TypeDirectoryAgent}}
	known := map[string]bool{}
	addScopes := func(scopes []string) (folded []string) {
		for _, scope := range scopes {
			key := fold(scope)
			if folded = append(folded, key); !known[key] {
				known[key] = true
				a.scopes = append(a.scopes, scope)
			}
		}
		return folded
	}
	addScopes(scopes)
	for _, r := range registrations {
		s := service{Registration: r, scopes: addScopes(r.Scopes), attributes: attributes{}}
		for _, attribute := range r.Attributes {
			values := make([]value, len(attribute.Values))
			for i, v := range attribute.Values {
				values[i] = newValue(v)
			}
			s.attributes[attribute.Tag] = values
		}
		a.services = append(a.services, s)
		for _, serviceType := range []string{r.Type, abstract(r.Type)} {
			if !slices.Contains(a.types, serviceType) {
				a.types = append(a.types, serviceType)
			}
		}
	}
	a.scopes = orDefault(a.scopes)
	return a
}

// abstract returns service:iscsi for service:iscsi:target.
func abstract(serviceType string) string {
	parts := strings.Split(serviceType, ":")
	return strings.Join(parts[:min(2, len(parts))], ":")
}

// Scopes returns the scopes that the agent serves.
func (a *Agent) Scopes() []string { return a.scopes }

// Arrival is how a request came.
type Arrival struct {
	Local     netip.Addr   // our address that the reply leaves from
	Own       []netip.Addr // all our addresses
	Multicast bool         // sent to a group or broadcast, whatever its flag says
	TCP       bool
}

// Answer returns the reply to a request, or nil for silence, and a line for the log.
func (a *Agent) Answer(data []byte, via Arrival) (reply []byte, summary string) {
	request, err := slp.Decode(data)
	if request.Body == nil {
		return nil, "ignored: " + err.Error()
	}
	limit := slp.MTU
	if via.TCP {
		limit = maxTCPReply
	}
	m := slp.Message{Header: slp.Header{XID: request.XID, Language: request.Language}}
	x := exchange{Agent: a, via: via, reply: &m, limit: limit}

	switch body := request.Body.(type) {
	case *slp.SrvRqst:
		summary = fmt.Sprintf("%.80s %.500s in scope %.80s", body.Type, body.Predicate, strings.Join(body.Scopes, ","))
		err = x.findServices(body)
	case *slp.AttrRqst:
		summary = fmt.Sprintf("attributes of %.300s", body.URL)
		err = x.findAttributes(body)
	default:
		summary = fmt.Sprintf("message of type %d", body.Function())
		if err == nil {
			err = slp.MsgNotSupported
		}
	}
	if code, ok := errors.AsType[slp.ErrorCode](err); ok {
		m.Body = refusal(request.Body.Function(), code)
	}
	outcome := fmt.Sprintf("%d found", x.found)
	if err != nil {
		outcome = err.Error()
	}
	// Multicast is answered only by those with something to offer (RFC 2608 section 7).
	multicast := !via.TCP && (via.Multicast || request.Multicast)
	if m.Body == nil || multicast && x.found == 0 {
		return nil, summary + ": " + outcome + "; no reply"
	}
	if reply, err = m.Encode(); err != nil || len(reply) > limit {
		return nil, summary + ": the reply is too long to send"
	}
	if m.Overflow {
		outcome += ", more than fit"
	}
	return reply, summary + ": " + outcome
}

// refusal returns the error reply to a request. Replies get none, or two agents
// could be set answering each other for ever.
func refusal(request slp.Function, code slp.ErrorCode) slp.Body {
	switch request {
	case slp.FuncSrvRqst:
		return &slp.SrvRply{Error: code}
	case slp.FuncAttrRqst:
		return &slp.AttrRply{Error: code}
	case slp.FuncSrvReg, slp.FuncSrvDeReg:
		return &slp.SrvAck{Error: code}
	case slp.FuncSrvTypeRqst:
		return &slp.SrvTypeRply{Error: code}
	default:
		return nil
	}
}

// exchange is one reply in the making.
type exchange struct {
	*Agent
	via   Arrival
	reply *slp.Message
	limit int
	found int
}

var errAnswered = errors.New("answered before")

// admit makes the checks that all requests share, and returns the folded
// scopes that both the request and the agent have.
func (x *exchange) admit(responders, scopes []string, spi string) ([]string, error) {
	for _, responder := range responders {
		if addr, err := netip.ParseAddr(strings.Trim(responder, " []")); err == nil && (addr == x.via.Local || slices.Contains(x.via.Own, addr.WithZone(""))) {
			return nil, errAnswered
		}
	}
	if spi != "" {
		return nil, slp.AuthenticationUnknown
	}
	asked := map[string]bool{}
	for _, escaped := range scopes {
		scope, err := unescape(escaped)
		if err != nil {
			return nil, fmt.Errorf("scope: %w: %w", err, slp.ParseError)
		}
		asked[fold(scope)] = true
	}
	var shared []string
	for _, scope := range x.scopes {
		if scope = fold(scope); asked[scope] {
			shared = append(shared, scope)
		}
	}
	if len(shared) == 0 {
		return nil, slp.ScopeNotSupported
	}
	return shared, nil
}

// choose returns the services in scopes that want accepts, and that are in the
// language unless that is empty.
func (x *exchange) choose(scopes []string, language string, want func(*service) bool) ([]*service, error) {
	var chosen []*service
	otherLanguage := false
	language = primary(language)
	for i := range x.services {
		s := &x.services[i]
		switch {
		case !want(s) || !slices.ContainsFunc(s.scopes, func(scope string) bool { return slices.Contains(scopes, scope) }):
		case language == "" || primary(s.Language) == language:
			chosen = append(chosen, s)
		default:
			otherLanguage = true
		}
	}
	if len(chosen) == 0 && otherLanguage {
		return nil, slp.LanguageNotSupported
	}
	return chosen, nil
}

// room sets the reply's body and returns how many bytes may be added to it.
func (x *exchange) room(body slp.Body) int {
	x.reply.Body = body
	empty, _ := x.reply.Encode() // Answer encodes it again, and checks
	return x.limit - len(empty)
}

func (x *exchange) findServices(request *slp.SrvRqst) error {
	serviceType := fold(request.Type)
	scopes, err := x.admit(request.Responders, request.Scopes, request.SPI)
	// Agents may be sought without a scope (RFC 2608 section 11.2).
	anyScope := serviceType == slp.TypeServiceAgent && len(request.Scopes) == 0
	if err != nil && (!anyScope || !errors.Is(err, slp.ScopeNotSupported)) {
		return err
	}
	matches, err := parseFilter(request.Predicate)
	switch {
	case err != nil:
		return fmt.Errorf("%w: %w", err, slp.ParseError)
	case serviceType == "":
		return fmt.Errorf("no service type: %w", slp.ParseError)
	case serviceType == slp.TypeServiceAgent && matches(nil):
		x.advertise()
		return nil
	}
	language := x.reply.Language
	if request.Predicate == "" {
		language = ""
	}
	chosen, err := x.choose(scopes, language, func(s *service) bool { return s.hasType(serviceType) })
	if err != nil {
		return err
	}
	body := &slp.SrvRply{}
	room := x.room(body)
	listed := map[string]bool{} // one URL may be registered in several languages
	for _, s := range chosen {
		if !matches(s.attributes) || listed[s.URL] {
			continue
		}
		listed[s.URL] = true
		x.found++
		entry := slp.URLEntry{Lifetime: s.Lifetime, URL: s.URL}
		if room -= entry.Size(); room < 0 {
			x.reply.Overflow = true
		} else {
			body.Entries = append(body.Entries, entry)
		}
	}
	return nil
}

func (x *exchange) advertise() {
	advert := &slp.SAAdvert{URL: slp.TypeServiceAgent + "://" + urlHost(x.via.Local)}
	room := x.room(advert)
	for _, scope := range x.scopes {
		scope = slp.EscapeScope(scope)
		if room -= len(scope) + len(","); room < 0 {
			x.reply.Overflow = true
			break
		}
		advert.Scopes = append(advert.Scopes, scope)
	}
	x.found = 1
}

// urlHost writes an address as in a URL (RFC 3111 section 3).
func urlHost(addr netip.Addr) string {
	if addr.Is6() {
		return "[" + addr.WithZone("").String() + "]"
	}
	return addr.String()
}

// hasType reports whether s is of a concrete or abstract type (RFC 2608 section 4.1).
func (s *service) hasType(serviceType string) bool {
	rest, ok := strings.CutPrefix(s.Type, serviceType)
	return ok && (rest == "" || rest[0] == ':' && strings.Contains(serviceType, ":"))
}

// primary returns a language tag without its dialect.
func primary(language string) string {
	language, _, _ = strings.Cut(strings.ToLower(language), "-")
	return language
}

func (x *exchange) findAttributes(request *slp.AttrRqst) error {
	scopes, err := x.admit(request.Responders, request.Scopes, request.SPI)
	if err != nil {
		return err
	}
	wanted, err := parseTags(request.Tags)
	if err != nil {
		return fmt.Errorf("%w: %w", err, slp.ParseError)
	}
	serviceType := fold(request.URL)
	chosen, err := x.choose(scopes, x.reply.Language, func(s *service) bool { return s.URL == request.URL || s.hasType(serviceType) })
	if err != nil {
		return err
	}
	body := &slp.AttrRply{}
	room := min(x.room(body), math.MaxUint16)
	var list []string
	for _, a := range merge(chosen) {
		if isPolicy(a.Tag) || !wanted(a.Tag) {
			continue
		}
		x.found++
		text := a.escaped()
		if len(a.Values) > 0 {
			text = "(" + text + ")"
		}
		if room -= len(text) + len(","); room < 0 {
			x.reply.Overflow = true
		} else {
			list = append(list, text)
		}
	}
	body.Attributes = strings.Join(list, ",")
	return nil
}

// parseTags reads a tag list, which may hold wildcards (RFC 2608 section 9.4).
func parseTags(tags []string) (func(tag string) bool, error) {
	if len(tags)+strings.Count(strings.Join(tags, ""), "*") > maxFilterTerms {
		return nil, fmt.Errorf("more than %d tags and wildcards", maxFilterTerms)
	}
	patterns := make([]pattern, len(tags))
	for i, tag := range tags {
		var err error
		if patterns[i], err = parsePattern(tag); err != nil {
			return nil, err
		}
	}
	return func(tag string) bool {
		return len(patterns) == 0 || slices.ContainsFunc(patterns, func(p pattern) bool { return p.matches(tag) })
	}, nil
}

// merge unites the attributes of services, without duplicate values.
func merge(services []*service) []Attribute {
	type tagged struct {
		tag string
		value
	}
	var merged []Attribute
	index, seen := map[string]int{}, map[tagged]bool{}
	for _, s := range services {
		for _, a := range s.Attributes {
			i, ok := index[a.Tag]
			if !ok {
				i, merged = len(merged), append(merged, Attribute{Tag: a.Tag})
				index[a.Tag] = i
			}
			for j, v := range s.attributes[a.Tag] {
				if key := (tagged{a.Tag, v}); !seen[key] {
					seen[key] = true
					merged[i].Values = append(merged[i].Values, a.Values[j])
				}
			}
		}
	}
	return merged
}
