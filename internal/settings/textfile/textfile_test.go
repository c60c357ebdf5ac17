package textfile

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"unicode/utf8"
)

var spellings = map[string]string{
	"plain":             "a\n\né😀\n",
	"no last newline":   "a\n\né😀",
	"CRLF":              "a\r\n\r\né😀\r\n",
	"CR":                "a\r\ré😀\r",
	"converted twice":   "a\r\r\n\r\r\né😀\r\r\n",
	"marks":             "\ufeffa\n\n\ufeffé😀\n",
	"UTF-16LE":          "\xff\xfea\x00\r\x00\n\x00\n\x00\xe9\x00\x3d\xd8\x00\xde",
	"UTF-16BE":          "\xfe\xff\x00a\x00\n\x00\n\x00\xe9\xd8\x3d\xde\x00",
	"UTF-16LE, no mark": "a\x00\n\x00\n\x00\xe9\x00\x3d\xd8\x00\xde",
	"UTF-16BE, no mark": "\x00a\x00\n\x00\n\x00\xe9\xd8\x3d\xde\x00",
}

func TestLines(t *testing.T) {
	for name, data := range spellings {
		if got, err := Lines([]byte(data)); err != nil || !slices.Equal(got, []string{"a", "", "é😀"}) {
			t.Errorf("%s: got %q, %v", name, got, err)
		}
	}
	for _, empty := range []string{"", "\ufeff", "\xff\xfe"} {
		if got, err := Lines([]byte(empty)); err != nil || len(got) != 0 {
			t.Errorf("%q: got %q, %v", empty, got, err)
		}
	}
}

func TestReadNamesFileLineAndCause(t *testing.T) {
	path := filepath.Join(t.TempDir(), "conf")
	if _, err := Read(path, 16); !errors.Is(err, os.ErrNotExist) {
		t.Errorf("missing file: got %v", err)
	}
	for data, want := range map[string]string{
		"a\ncaf\xe9\n":                  ":2: invalid UTF-8",
		"# \xe9\n\t; \xe9\n\xe9":        ":3: invalid UTF-8",
		"a\r\nb\r\nc\x00":               ":3: a NUL byte",
		"\xff\xfea\x00\n\x00b":          ":2: invalid or cut-off UTF-16",
		"\xff\xfe\x3d\xd8a\x00":         ":1: invalid or cut-off UTF-16",
		"\xff\xfe\x00\x00a\x00\x00\x00": ":1: the text is UTF-32",
		strings.Repeat("x", 17):         ": the file is larger than the limit of 16 bytes",
		strings.Repeat("x", 16):         "",
	} {
		if err := os.WriteFile(path, []byte(data), 0o600); err != nil {
			t.Fatal(err)
		}
		_, err := Read(path, 16)
		if (err == nil) != (want == "") || err != nil && !strings.HasPrefix(err.Error(), path+want) {
			t.Errorf("%q: got %v, want %q", data, err, want)
		}
	}
}

func FuzzLines(f *testing.F) {
	for _, data := range spellings {
		f.Add([]byte(data))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		lines, _ := Lines(data)
		for _, line := range lines {
			if !utf8.ValidString(line) || strings.ContainsAny(line, "\x00\r\n") {
				t.Errorf("line %q", line)
			}
		}
	})
}
