package settings

// hint says what to do about an unknown key.
func hint(name string) string {
	if near := nearest(name); near != "" {
		return "did you mean " + near + "?"
	}
	return "see iscsiboot --help"
}

// nearest returns a key that name may be a slip for.
func nearest(name string) string {
	const maxSlips = 3
	best, least := "", maxSlips
	if len(name) > 64 {
		return ""
	}
	for _, k := range keys {
		for _, known := range append([]string{k.name}, k.aliases...) {
			// Any short word is within a few slips of ro.
			if d := editDistance(name, known); d < least && 2*d < len(known) {
				best, least = known, d
			}
		}
	}
	return best
}

func editDistance(a, b string) int {
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(a) {
		diagonal := row[0]
		row[0] = i + 1
		for j := range len(b) {
			if a[i] != b[j] {
				diagonal++
			}
			diagonal, row[j+1] = row[j+1], min(diagonal, row[j]+1, row[j+1]+1)
		}
	}
	return row[len(b)]
}
