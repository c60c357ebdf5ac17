// Package order sorts with one copy of the algorithm. Package slices compiles
// its own for each element type, at some 35 KiB of the agent's size apiece.
package order

import "sort"

// By is [slices.SortStableFunc].
func By[T any](s []T, compare func(a, b T) int) {
	sort.SliceStable(s, func(i, j int) bool { return compare(s[i], s[j]) < 0 })
}
