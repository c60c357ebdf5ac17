package sa

import (
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/iscsiboot/iscsiboot/internal/slp"
)

func (x *exchange) findAttributes(request *slp.AttrRqst) error {
	scopes, err := x.admit(request.Responders, request.Scopes, request.SPI)
	if err != nil {
		return err
	}
	wanted, err := parseTags(request.Tags)
	if err != nil {
		return fmt.Errorf("%w: %w", err, slp.ParseError)
	}
	services, want := x.registeredAt(request.URL, x.via.Own), func(*service) bool { return true }
	if serviceType := fold(request.URL); !strings.Contains(serviceType, "://") {
		services, want = x.services, func(s *service) bool { return s.hasType(serviceType) }
	}
	chosen, err := x.choose(services, scopes, x.reply.Language, want)
	if err != nil {
		return err
	}
	body := &slp.AttrRply{}
	room := min(x.room(body), math.MaxUint16)
	var list []string
	for _, a := range merge(chosen) {
		if isPolicy(a.Tag) && !x.via.ShowPolicy || !wanted(a.Tag) {
			continue
		}
		list = x.fit(list, a.listed(), &room)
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
	var merged []Attribute
	place, seen := map[string]int{}, map[term]bool{}
	for _, s := range services {
		for _, a := range s.Attributes {
			i, ok := place[a.Tag]
			if !ok {
				i, merged = len(merged), append(merged, Attribute{Tag: a.Tag})
				place[a.Tag] = i
			}
			for j, v := range s.attributes[a.Tag] {
				if key := (term{a.Tag, v}); !seen[key] {
					seen[key] = true
					merged[i].Values = append(merged[i].Values, a.Values[j])
				}
			}
		}
	}
	return merged
}
