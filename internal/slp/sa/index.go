package sa

import "slices"

// term is an attribute with one of its values.
type term struct {
	tag string
	value
}

// index lists, in rising order, the positions of the services that have a term.
type index map[term][]int

// A shortlist returns lists that between them hold every service that a filter
// matches. It is nil for a filter that any service might match.
type shortlist func(index) [][]int

func shortlistOf(t term) shortlist {
	return func(ix index) [][]int { return [][]int{ix[t]} }
}

// shortest serves a conjunction.
func shortest(parts []shortlist) shortlist {
	if parts = slices.DeleteFunc(parts, func(s shortlist) bool { return s == nil }); len(parts) == 0 {
		return nil
	}
	return func(ix index) [][]int {
		best := parts[0](ix)
		for _, part := range parts[1:] {
			if lists := part(ix); total(lists) < total(best) {
				best = lists
			}
		}
		return best
	}
}

// union serves a disjunction.
func union(parts []shortlist) shortlist {
	if slices.ContainsFunc(parts, func(s shortlist) bool { return s == nil }) {
		return nil
	}
	return func(ix index) (lists [][]int) {
		for _, part := range parts {
			lists = append(lists, part(ix)...)
		}
		return lists
	}
}

func total(lists [][]int) (n int) {
	for _, list := range lists {
		n += len(list)
	}
	return n
}

// candidates returns the services that f must be tried on, in their order.
func (a *Agent) candidates(f filter) []*service {
	if f.shortlist == nil {
		return a.services
	}
	lists := f.shortlist(a.index)
	if total(lists) > len(a.services) {
		return a.services
	}
	positions := slices.Concat(lists...)
	slices.Sort(positions)
	var services []*service
	for _, i := range slices.Compact(positions) {
		services = append(services, a.services[i])
	}
	return services
}
