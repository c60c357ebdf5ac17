package settings

import (
	"math/rand/v2"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
)

// Settings have one vocabulary: the same words mean the same as flags, on a
// command line, in a file and at the prompt, whatever a value holds.
func TestPrintedSettingsReadBack(t *testing.T) {
	random, file := rand.New(rand.NewPCG(1, 1)), filepath.Join(t.TempDir(), "conf")
	pieces := []string{"a", "Z9", " ", "#", ";", "=", "'", "\\", "$", "ä", ":", "@", ",", "--", "ro"}
	text := func() (s string) {
		for range random.IntN(6) {
			s += pieces[random.IntN(len(pieces))]
		}
		return s + "x"
	}
	load := func(from Sources) *Settings {
		from.DebianFile = os.DevNull
		s, err := Load(from)
		if err != nil {
			t.Fatalf("%+v: %v", from, err)
		}
		return s
	}
	for range 500 {
		user, secret, flags, init := text(), "placeholder"+text(), text(), text()
		words := []string{"rd.iscsi.username=" + user, "rd.iscsi.password=" + secret, "rootflags=" + flags, "init=" + init, "rw"}
		random.Shuffle(len(words), reflect.Swapper(words))
		quoted := slices.Clone(words)
		for i, word := range words {
			if key, value, ok := strings.Cut(word, "="); ok {
				quoted[i] = []string{key + `="` + value + `"`, `"` + word + `"`}[random.IntN(2)]
			}
		}
		line := strings.Join(quoted, " ")
		typed, err := AddTyped(nil, line, nil)
		if err != nil {
			t.Fatalf("%s: %v", line, err)
		}
		if err := os.WriteFile(file, []byte(strings.Join(quoted, []string{" ", "\n", "\r\n"}[random.IntN(3)])), 0o600); err != nil {
			t.Fatal(err)
		}
		for source, from := range map[string]Sources{
			"flags":        {Flags: words, Cmdline: new(""), File: os.DevNull},
			"command line": {Cmdline: &line, File: os.DevNull},
			"file":         {Cmdline: new(""), File: file},
			"prompt":       {Flags: typed, Cmdline: new(""), File: os.DevNull},
		} {
			s := load(from)
			if c := s.Login.Credentials; c.User != user || string(c.Secret) != secret || s.RootFlags != flags || s.Init != init || !s.ReadWrite {
				t.Fatalf("from the %s, %s reads as %q, %q, %q and %q", source, line, c.User, string(c.Secret), s.RootFlags, s.Init)
			}
		}
	}
}
