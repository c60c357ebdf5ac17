package settings

import (
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strings"

	"github.com/iscsiboot/iscsiboot/internal/settings/textfile"
)

// DebianFile holds the settings of open-iscsi's script for initramfs-tools,
// which reads it with the shell.
const DebianFile = "/etc/iscsi/iscsi.initramfs"

// readDebianFile returns the last value of each variable. An empty one is
// unset, as it is to that script.
func (s *Settings) readDebianFile(path string) ([]word, error) {
	lines, err := textfile.Read(path, maxFile)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil, nil
	case errors.Is(err, fs.ErrPermission):
		s.Warnings = append(s.Warnings, path+": only root may read it, so it is ignored")
		return nil, nil
	case err != nil:
		return nil, err
	}
	var words []word
	last := map[string]int{}
	line := 1
	for text := strings.Join(lines, "\n"); text != ""; {
		var w word
		var rest string
		if w, rest, err = nextAssignment(text); err != nil {
			return nil, fmt.Errorf("%s:%d: %w", path, line, err)
		}
		if w.hasValue {
			w.where = fmt.Sprintf("%s:%d", path, line)
			name := strings.ToLower(w.key)
			if i, seen := last[name]; seen {
				words[i].value = ""
			}
			last[name], words = len(words), append(words, w)
		}
		line += strings.Count(text[:len(text)-len(rest)], "\n")
		text = rest
	}
	return slices.DeleteFunc(words, func(w word) bool { return w.value == "" }), nil
}

// nextAssignment takes NAME=VALUE from the start of s, or else something that
// may be passed over. Its errors quote nothing, for any text may be a secret.
func nextAssignment(s string) (w word, rest string, err error) {
	if rest = strings.TrimLeft(s, spaces+";\n"); rest != s {
		return word{}, rest, nil
	}
	if s[0] == '#' {
		_, rest, _ = strings.Cut(s, "\n")
		return word{}, rest, nil
	}
	rest = strings.TrimLeft(s, keyCharacters)
	w.key = s[:len(s)-len(rest)]
	value, assigns := strings.CutPrefix(skipSpace(rest), "=")
	switch {
	case w.key == "export" && !assigns:
		return word{}, rest, nil
	case w.key == "" || !assigns:
		return word{}, "", errors.New("a word is not NAME=VALUE, and commands are not run; put a value that has spaces in quotes")
	}
	// To the shell, A= B=1 is two assignments. Otherwise a gap is only untidy.
	if next, _, isAssignment := strings.Cut(skipSpace(value), "="); !strings.HasPrefix(skipSpace(value), "#") && (!isAssignment || lookup(next) == nil) {
		value = skipSpace(value)
	}
	w.hasValue = true
	w.value, rest, err = shellWord(value)
	return w, rest, err
}

// shellWord reads one word with the shell's quoting.
func shellWord(s string) (value, rest string, err error) {
	if err := typographicQuote(s); err != nil {
		return "", "", err
	}
	var b []byte
	var quote byte
	for ; s != ""; s = s[1:] {
		switch c := s[0]; {
		case quote != 0 && c == quote:
			quote = 0
		case quote == '\'':
			b = append(b, c)
		case c == '\\' && len(s) > 1 && (quote == 0 || strings.Contains("$`\"\\\n", s[1:2])):
			if s = s[1:]; s[0] != '\n' {
				b = append(b, s[0])
			}
		case c == '`' || c == '$' && len(s) > 1 && !strings.Contains("\" \t\n", s[1:2]):
			return "", "", errors.New("the shell would expand a $ or ` here, and iscsiboot does not; write the value out, in 'single quotes'")
		case quote != 0:
			b = append(b, c)
		case c == '"' || c == '\'':
			quote = c
		case c == '\n' || c == ';' || skipSpace(s[:min(2, len(s))]) != s[:min(2, len(s))]:
			return string(b), s, nil
		default:
			b = append(b, c)
		}
	}
	if quote != 0 {
		return "", "", errors.New("a quote is not closed")
	}
	return string(b), "", nil
}
