package main

import (
	"fmt"
	"strings"
)

func drawChart(s samples, names ...string) []byte {
	const width, left, barRoom, row = 720, 260, 390, 30
	var longest float64
	for _, name := range names {
		longest = max(longest, s.median(name))
	}
	height := row*len(names) + 45
	svg := fmt.Appendf(nil, `<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%d" font-family="sans-serif" font-size="14">
<rect width="100%%" height="100%%" fill="white"/>
<text x="10" y="22" font-weight="bold">Seconds from /init to the root's init, at one instruction a nanosecond</text>
`, width, height)
	for i, name := range names {
		y, length, colour := 36+i*row, s.median(name)/longest*barRoom, "#9aa5b1"
		if strings.Contains(name, "iscsiboot") {
			colour = "#1f6feb"
		}
		svg = fmt.Appendf(svg, `<text x="%d" y="%d" text-anchor="end">%s</text><rect x="%d" y="%d" width="%.0f" height="20" fill="%s"/><text x="%.0f" y="%[2]d">%.2[9]f</text>`+"\n",
			left-8, y+15, name, left, y, length, colour, left+length+6, s.median(name))
	}
	return append(svg, "</svg>\n"...)
}
