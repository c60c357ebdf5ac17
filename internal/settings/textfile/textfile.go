// Package textfile reads the files that people edit, however their editor
// saved them, so that each parser sees plain UTF-8 lines.
package textfile

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"unicode/utf16"
	"unicode/utf8"
)

const byteOrderMark = "\ufeff"

// lineError is a fault that Read prefixes with the file's name.
type lineError struct {
	line  int
	cause string
}

func (e *lineError) Error() string { return fmt.Sprintf("line %d: %s", e.line, e.cause) }

// Read returns the [Lines] of a file of at most limit bytes.
func Read(path string, limit int64) ([]string, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	data, err := io.ReadAll(io.LimitReader(f, limit+1))
	if err != nil {
		return nil, err
	}
	if int64(len(data)) > limit {
		return nil, fmt.Errorf("%s: the file is larger than the limit of %d bytes", path, limit)
	}
	lines, err := Lines(data)
	if e, ok := errors.AsType[*lineError](err); ok {
		return nil, fmt.Errorf("%s:%d: %s", path, e.line, e.cause)
	}
	return lines, err
}

// Lines splits UTF-8 or UTF-16 text at LF, CRLF or CR and drops byte-order
// marks. Line n is at index n-1. A comment line, which starts with "#" or ";",
// may be in any code page. Errors never quote the text, which may hold a secret.
func Lines(data []byte) ([]string, error) {
	text, err := decode(data)
	if err != nil {
		return nil, err
	}
	lines := split(text)
	if last := len(lines) - 1; strings.TrimLeft(lines[last], byteOrderMark) == "" {
		lines = lines[:last]
	}
	for i, line := range lines {
		// Files joined with cat keep a mark at the start of each part.
		line = strings.TrimLeft(line, byteOrderMark)
		if strings.IndexAny(strings.TrimLeft(line, " \t"), "#;") == 0 {
			line = strings.ToValidUTF8(line, "?")
		}
		switch {
		case strings.ContainsRune(line, 0):
			return nil, &lineError{i + 1, "a NUL byte, so this is not a text file; save it as UTF-8"}
		case !utf8.ValidString(line):
			return nil, &lineError{i + 1, "invalid UTF-8, perhaps from a legacy code page; save the file as UTF-8"}
		}
		lines[i] = line
	}
	return lines, nil
}

// split always returns at least one line. CR CR LF is what CRLF becomes when
// it is converted twice.
func split(text string) []string {
	return strings.Split(strings.NewReplacer("\r\r\n", "\n", "\r\n", "\n", "\r", "\n").Replace(text), "\n")
}

// decode converts UTF-16, which it knows by its mark or else by two leading
// ASCII characters, and passes anything else on.
func decode(data []byte) (string, error) {
	switch {
	case bytes.HasPrefix(data, []byte("\xff\xfe\x00\x00")), bytes.HasPrefix(data, []byte("\x00\x00\xfe\xff")):
		return "", &lineError{1, "the text is UTF-32; save the file as UTF-8"}
	case bytes.HasPrefix(data, []byte("\xff\xfe")), startsWithASCII(data, binary.LittleEndian):
		return decodeUTF16(data, binary.LittleEndian)
	case bytes.HasPrefix(data, []byte("\xfe\xff")), startsWithASCII(data, binary.BigEndian):
		return decodeUTF16(data, binary.BigEndian)
	}
	return string(data), nil
}

func startsWithASCII(data []byte, order binary.ByteOrder) bool {
	ascii := func(unit uint16) bool { return 0 < unit && unit < utf8.RuneSelf }
	return len(data) >= 4 && ascii(order.Uint16(data)) && ascii(order.Uint16(data[2:]))
}

func decodeUTF16(data []byte, order binary.ByteOrder) (string, error) {
	var text strings.Builder
	for len(data) >= 2 {
		r, size := rune(order.Uint16(data)), 2
		if utf16.IsSurrogate(r) {
			if len(data) < 4 {
				break
			}
			if r, size = utf16.DecodeRune(r, rune(order.Uint16(data[2:]))), 4; r == utf8.RuneError {
				break
			}
		}
		text.WriteRune(r)
		data = data[size:]
	}
	if len(data) > 0 {
		return "", &lineError{len(split(text.String())), "invalid or cut-off UTF-16; save the file as UTF-8"}
	}
	return text.String(), nil
}
