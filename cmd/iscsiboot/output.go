package main

import (
	"bufio"
	"encoding/json"
	"fmt"
	"io"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/iscsiboot/iscsiboot/internal/progress"
	"github.com/iscsiboot/iscsiboot/internal/system/console"
)

type failureResult struct{ console.FailureJSON }

// text prints nothing: the message has gone to standard error.
func (failureResult) text(io.Writer) {}

func write(w io.Writer, out result, asJSON bool) error {
	if asJSON {
		return writeJSON(w, out)
	}
	buffered := bufio.NewWriter(w)
	out.text(buffered)
	return buffered.Flush()
}

// writeJSON writes out as one line. That may go to a console, so it escapes more
// than JSON demands: C1 controls and the marks that turn the direction of text.
func writeJSON(w io.Writer, out result) error {
	var encoded strings.Builder
	encoder := json.NewEncoder(&encoded)
	encoder.SetEscapeHTML(false)
	if err := encoder.Encode(out); err != nil {
		return err
	}
	var line []byte
	for _, r := range encoded.String() {
		if r != '\n' && r <= 0xffff && !strconv.IsPrint(r) {
			line = fmt.Appendf(line, `\u%04x`, r)
		} else {
			line = utf8.AppendRune(line, r)
		}
	}
	_, err := w.Write(line)
	return err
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
