package main

import (
	"bufio"
	"encoding/json"
	"fmt"
	"io"
	"strings"
	"unicode/utf8"

	"github.com/iscsiboot/iscsiboot/internal/progress"
)

type errorJSON struct {
	Stage   string `json:"stage"`
	Message string `json:"message"`
}

type failureResult struct {
	Error errorJSON `json:"error"`
}

// text prints nothing: the message has gone to standard error.
func (failureResult) text(io.Writer) {}

func write(w io.Writer, out result, asJSON bool) error {
	if asJSON {
		encoder := json.NewEncoder(w)
		encoder.SetEscapeHTML(false)
		return encoder.Encode(out)
	}
	buffered := bufio.NewWriter(w)
	out.text(buffered)
	return buffered.Flush()
}

// table prints rows in aligned columns, as plain text whatever a target sent.
func table(w io.Writer, indent string, rows [][]string) {
	var widths []int
	for _, row := range rows {
		for i := range row {
			if i == len(widths) {
				widths = append(widths, 0)
			}
			row[i] = progress.Plain(row[i])
			widths[i] = max(widths[i], utf8.RuneCountInString(row[i]))
		}
	}
	for _, row := range rows {
		line := indent
		for i, cell := range row {
			line += fmt.Sprintf("%-*s  ", widths[i], cell)
		}
		fmt.Fprintln(w, strings.TrimRight(line, " "))
	}
}
