package settings

import (
	"errors"
	"fmt"
	"strings"

	"github.com/iscsiboot/iscsiboot/rootpath"
)

// parser applies the words of one source.
type parser struct {
	s      *Settings
	source Source
	// kernel is true for the real kernel command line, where a slip must not
	// stop a boot.
	kernel bool

	// word is the one being applied.
	word word
	// started holds the lists that this source has begun: it replaces an
	// earlier source's list rather than adding to it.
	started map[*key]bool

	// rootPath is from root=, which wins over netroot= as it does in dracut.
	rootPath  []rootpath.Path
	netroots  []rootpath.Path
	wantsDHCP bool
}

func (p *parser) apply(words []word) error {
	p.started = map[*key]bool{}
	var errs []error
	for _, p.word = range words {
		errs = append(errs, p.applyWord())
	}
	switch {
	case p.rootPath != nil:
		p.s.Paths, p.s.PathSource = p.rootPath, p.source
	case p.netroots != nil:
		p.s.Paths, p.s.PathSource = p.netroots, p.source
	case p.wantsDHCP:
		p.s.Paths, p.s.PathSource = nil, Unset
	}
	return firstError(errs)
}

func (p *parser) applyWord() error {
	w := p.word
	k := lookup(w.key)
	if k == nil {
		return p.unknown()
	}
	var err error
	switch {
	case !w.hasValue && k.value != "":
		err = fmt.Errorf("it needs a value: %s=%s", k.name, k.value)
	case k.list != nil:
		err = p.appendTo(k)
	default:
		err = k.set(p, w.value)
	}
	var syntax *rootpath.SyntaxError
	switch {
	case err == nil:
		return nil
	case p.kernel && k.lenient:
		p.warn("%v; ignored", err)
		return nil
	case errors.As(err, &syntax), p.source == Flag:
		return err // it already names the value, and the word is not what was typed
	}
	return fmt.Errorf("%s: %s: %w", w.where, w.key, err)
}

func (p *parser) appendTo(k *key) error {
	list := k.list(p.s)
	if !p.started[k] {
		p.started[k], *list = true, nil
	}
	for item := range strings.SplitSeq(p.word.value, ",") {
		if item = strings.TrimSpace(item); item == "" {
			continue
		}
		if err := k.set(p, item); err != nil {
			return err
		}
		*list = append(*list, item)
	}
	return nil
}

// unknown deals with a word that is in no table. The kernel command line is
// full of other programs' words; the file is ours alone.
func (p *parser) unknown() error {
	name := strings.ToLower(p.word.key)
	ours := strings.HasPrefix(name, ownPrefix)
	peers := strings.HasPrefix(name, "rd.iscsi.") || strings.HasPrefix(name, "iscsi_") && !strings.Contains(name, ".")
	hint := "see iscsiboot --help"
	if near := nearest(name); near != "" {
		hint = "did you mean " + near + "?"
	}
	switch {
	case ours && !p.kernel:
		return fmt.Errorf("%s: unknown setting %s; %s", p.word.where, p.word.key, hint)
	case p.source != Cmdline && !p.word.hasValue && !peers:
		// Not shown: it may be the second half of a secret.
		return fmt.Errorf("%s: a word is not key=value; put a value that has spaces in quotes", p.word.where)
	case ours || peers || p.source != Cmdline:
		p.warn("unknown setting, ignored; %s", hint)
	}
	return nil
}

func (p *parser) warn(format string, args ...any) {
	p.s.Warnings = append(p.s.Warnings, fmt.Sprintf("%s: %s: %s", p.word.where, p.word.key, fmt.Sprintf(format, args...)))
}

// nearest returns a key that name may be a slip for.
func nearest(name string) string {
	const maxSlips = 3
	best, least := "", maxSlips
	if len(name) > 64 {
		return ""
	}
	for _, k := range keys {
		if d := editDistance(name, k.name); d < least {
			best, least = k.name, d
		}
	}
	return best
}

func editDistance(a, b string) int {
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(a) {
		diagonal := row[0]
		row[0] = i + 1
		for j := range len(b) {
			if a[i] != b[j] {
				diagonal++
			}
			diagonal, row[j+1] = row[j+1], min(diagonal, row[j]+1, row[j+1]+1)
		}
	}
	return row[len(b)]
}
