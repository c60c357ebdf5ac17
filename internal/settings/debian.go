package settings

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"slices"
	"strings"
	"time"

	"github.com/iscsiboot/iscsiboot/internal/settings/textfile"
)

const (
	// DebianFile holds the settings of open-iscsi's script for initramfs-tools,
	// which reads it with the shell.
	DebianFile = "/etc/iscsi/iscsi.initramfs"
	// debianImageFile is where the script finds it.
	debianImageFile = "/etc/iscsi.initramfs"
	// shellPatience is for a file that runs commands.
	shellPatience = 30 * time.Second
)

// debianWords returns the last value of each variable. An empty one is unset,
// as it is to that script.
func (s *Settings) debianWords(from Sources) (words []word, err error) {
	for _, path := range []string{from.Tree + debianImageFile, cmp.Or(from.DebianFile, from.Tree+DebianFile)} {
		lines, err := textfile.Read(path, maxFile)
		if isAbsent(err) {
			continue
		} else if errors.Is(err, fs.ErrPermission) {
			s.Warnings = append(s.Warnings, path+": only root may read it, so it is ignored")
			continue
		} else if err != nil {
			return nil, err
		}
		found, err := splitAssignments(path, lines)
		if err != nil && from.inInitramfsTools() {
			found, err = sourceWithShell(path, err)
		}
		if err != nil {
			return nil, err
		}
		words = append(words, found...)
	}
	for _, w := range s.buildVariables(from) {
		if strings.HasPrefix(w.key, "ISCSI_") {
			words = append(words, w)
		}
	}
	words = lastOfEach(words)
	for i, w := range words {
		if strings.EqualFold(w.key, "ISCSI_AUTO") {
			words[i].value = "1" // the script only asks whether it is empty
		}
	}
	return words, nil
}

// lastOfEach leaves out the assignments that a later one undoes, and the empty ones.
func lastOfEach(words []word) (last []word) {
	seen := map[string]bool{}
	for _, w := range slices.Backward(words) {
		if name := strings.ToLower(w.key); !seen[name] {
			if seen[name] = true; w.value != "" {
				last = append(last, w)
			}
		}
	}
	slices.Reverse(last)
	return last
}

// sourceWithShell reads a file that is more than assignments as open-iscsi's script would have.
// It returns unread if the shell fails too.
func sourceWithShell(path string, unread error) (words []word, _ error) {
	const script = `. "$0" >/dev/null
		for name in IP ISCSI_AUTO ISCSI_INITIATOR ISCSI_TARGET_NAME ISCSI_TARGET_IP ISCSI_TARGET_PORT \
			ISCSI_USERNAME ISCSI_PASSWORD ISCSI_IN_USERNAME ISCSI_IN_PASSWORD; do eval "printf '%s=%s\\000' $name \"\$$name\""; done`
	ctx, cancel := context.WithTimeout(context.Background(), shellPatience)
	defer cancel()
	shell := exec.CommandContext(ctx, "/bin/sh", "-c", script, path) // its complaints might quote a secret
	shell.Env, shell.WaitDelay = append(os.Environ(), "IP="), time.Second
	out, err := shell.Output()
	if err != nil || len(out) == 0 {
		return nil, unread
	}
	for assignment := range strings.SplitSeq(strings.TrimSuffix(string(out), "\x00"), "\x00") {
		words = append(words, newWord(assignment, path))
	}
	return words, nil
}

func splitAssignments(path string, lines []string) (words []word, _ error) {
	line := 1
	for text := strings.Join(lines, "\n"); text != ""; {
		w, rest, err := nextAssignment(text)
		if err != nil {
			return nil, fmt.Errorf("%s:%d: %w", path, line, err)
		} else if w.hasValue {
			w.where = fmt.Sprintf("%s:%d", path, line)
			words = append(words, w)
		}
		line += strings.Count(text[:len(text)-len(rest)], "\n")
		text = rest
	}
	return words, nil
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
