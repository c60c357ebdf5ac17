package main

import (
	"bytes"
	"encoding/json"
	"strconv"
	"strings"
	"testing"
)

func FuzzJSONIsPlainText(f *testing.F) {
	f.Add("a\x00\n\u2028\"\U0001F600\xff<\x7f\u009b\u202e")
	f.Fuzz(func(t *testing.T, text string) {
		var out bytes.Buffer
		if err := writeJSON(&out, hookResult(text)); err != nil {
			t.Fatal(err)
		}
		var back string
		if err := json.Unmarshal(out.Bytes(), &back); err != nil || back != string([]rune(text)) {
			t.Errorf("%s reads as %q (%v)", &out, back, err)
		}
		line, whole := strings.CutSuffix(out.String(), "\n")
		if !whole || strings.ContainsFunc(line, func(r rune) bool { return r <= 0xffff && !strconv.IsPrint(r) }) {
			t.Errorf("%q could drive a terminal", line)
		}
	})
}
