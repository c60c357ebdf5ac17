package main

import (
	"bufio"
	"fmt"
	"io"
	"strings"
	"unicode/utf8"

	"github.com/iscsiboot/iscsiboot/internal/jsonlite"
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
		return writeJSON(w, out)
	}
	buffered := bufio.NewWriter(w)
	out.text(buffered)
	return buffered.Flush()
}

// writeJSON writes v as one line.
func writeJSON(w io.Writer, v any) error {
	line, err := jsonlite.Marshal(v)
	if err == nil {
		_, err = w.Write(append(line, '\n'))
	}
	return err
}

// readJSON reads such a line from a process that then waits for an answer.
func readJSON(r io.Reader, pointer any) error {
	line, err := bufio.NewReader(r).ReadBytes('\n')
	if err != nil {
		return err
	}
	return jsonlite.Unmarshal(line, pointer)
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
