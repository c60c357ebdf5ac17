package settings

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/iscsiboot/iscsiboot/rootpath"
)

// AddTyped adds a line from the console to the words typed before it, and
// returns them as [Sources.Flags]. The line is written as in the configuration
// file, and may have a root path on its own. It replaces earlier words about
// the same thing. A secret's key without a value is passed to askSecret.
func AddTyped(earlier []string, line string, askSecret func(key string) string) ([]string, error) {
	if strings.ContainsFunc(line, func(r rune) bool { return r < ' ' && r != '\t' || r == 0x7f }) {
		return nil, errors.New("the line has a control character, perhaps from an arrow key; type it again")
	}
	words, err := splitFile("", []string{line})
	if err != nil {
		return nil, errors.Unwrap(err)
	}
	var typed []string
	kept := slices.Clone(earlier)
	for i, w := range words {
		text := w.key
		if w.hasValue {
			text += "=" + w.value
		}
		switch k := lookup(w.key); {
		case rootpath.Is(w.key) || isDHCP(text):
			text = "netroot=" + text
		case k == nil && i > 0:
			// Not shown: it may be the second half of a secret.
			return nil, fmt.Errorf("word %d is no setting; put a value that has spaces in quotes", i+1)
		case k == nil && nearest(strings.ToLower(w.key)) != "":
			return nil, fmt.Errorf("there is no such setting; did you mean %s?", nearest(strings.ToLower(w.key)))
		case k == nil:
			return nil, errors.New("that is neither a setting nor a root path such as iscsi:192.0.2.1::::NAME")
		case k.secret && !w.hasValue:
			text += "=" + askSecret(k.name)
		}
		word := newWord(text, "")
		typed, words[i] = append(typed, text), word
		kept = slices.DeleteFunc(kept, func(old string) bool { return newWord(old, "").isReplacedBy(word) })
	}
	if err := (&parser{s: &Settings{Login: defaultLogin()}, source: Flag}).apply(words); err != nil {
		return nil, err
	}
	return append(kept, typed...), nil
}

// isReplacedBy reports whether a word from a stronger source makes w pointless.
func (w word) isReplacedBy(stronger word) bool {
	name := nameOf(w.key)
	switch {
	case w.givesPath():
		return stronger.givesPath() || nameOf(stronger.key) == "rd.iscsi.target.name" || nameOf(stronger.key) == "rd.iscsi.target.ip"
	case stronger.givesPath():
		return strings.HasPrefix(name, "rd.iscsi.target.") || name == "root" && nameOf(stronger.key) == name
	case name == "rd.iscsi.param" && newWord(w.value, "").key != newWord(stronger.value, "").key:
		return false
	}
	return name != "" && name == nameOf(stronger.key)
}

func (w word) givesPath() bool {
	name := nameOf(w.key)
	return name == "netroot" || name == "iscsiroot" || name == "root" && (rootpath.Is(w.value) || isDHCP(w.value))
}

// nameOf returns the name in the table for a key or its alias, or "".
func nameOf(key string) string {
	if k := lookup(key); k != nil {
		return k.name
	}
	return ""
}
