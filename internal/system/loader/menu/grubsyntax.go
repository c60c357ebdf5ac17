package menu

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
)

// A piece of a word is text, or the name of a variable.
type piece struct {
	text             string
	variable, quoted bool
}

type word []piece

// bare returns the text of a word that could be a keyword.
func (w word) bare() string {
	if len(w) != 1 || w[0].variable || w[0].quoted {
		return ""
	}
	return w[0].text
}

// A statement is a command with its words, and the blocks that belong to it: the body of a
// menuentry or function; for an if, each condition and its branch, and last the else.
type statement struct {
	words  []word
	blocks [][]statement
}

// scriptParser reads the language of the GRUB manual's section "Shell-like scripting".
type scriptParser struct {
	rest string
	// next is the word that has been looked at, and ";" at the end of a line.
	next word
	err  error
}

// parseScript returns the statements up to the first fault, which GRUB would have run too.
func parseScript(text string) ([]statement, error) {
	p := &scriptParser{rest: text}
	p.advance()
	statements, _ := p.block(0)
	if p.err != nil {
		p.err = fmt.Errorf("line %d: %w", 1+strings.Count(text[:len(text)-len(p.rest)], "\n"), p.err)
	}
	return statements, p.err
}

// block reads statements up to one of ends, and returns which that was.
func (p *scriptParser) block(depth int, ends ...string) (statements []statement, end string) {
	if depth > maxDepth {
		p.fail(errors.New("it is nested too deeply"))
	}
	for p.next != nil {
		if keyword := p.next.bare(); keyword == ";" {
			p.advance()
		} else if slices.Contains(ends, keyword) {
			p.advance()
			return statements, keyword
		} else if s := p.statement(depth + 1); p.err == nil {
			statements = append(statements, s)
		}
	}
	if ends != nil {
		p.fail(fmt.Errorf("%q is missing", ends[len(ends)-1]))
	}
	return statements, ""
}

func (p *scriptParser) statement(depth int) statement {
	s := statement{words: []word{p.next}}
	add := func(ends ...string) string {
		block, end := p.block(depth, ends...)
		s.blocks = append(s.blocks, block)
		return end
	}
	keyword := p.next.bare()
	p.advance()
	switch keyword {
	case "if":
		end := "elif"
		for end == "elif" {
			add("then")
			end = add("elif", "else", "fi")
		}
		if end == "else" {
			add("fi")
		}
		return s
	case "while", "until":
		add("do")
		add("done")
		return s
	}
	for p.next != nil && !slices.Contains([]string{";", "{", "}"}, p.next.bare()) {
		s.words = append(s.words, p.next)
		p.advance()
	}
	for keyword == "function" && p.next.bare() == ";" {
		p.advance()
	}
	if keyword == "for" {
		p.block(depth, "do")
		add("done")
	} else if p.next.bare() == "{" {
		p.advance()
		add("}")
	}
	return s
}

func (p *scriptParser) fail(err error) {
	if p.next = nil; p.err == nil {
		p.err = err
	}
}

var (
	variableName = regexp.MustCompile(`^\$(?:\{([\w?#@*]+)\}|([A-Za-z_]\w*|[0-9]+|[?#@*]))`)
	// Red Hat's and SUSE's GRUB leave these alone, for the spaces in a file system's label.
	hexEscape = regexp.MustCompile(`^\\x[0-9a-fA-F]{2}`)
)

// advance reads the next word, which is nil at the end.
func (p *scriptParser) advance() {
	for p.next = nil; p.err == nil; {
		p.rest = strings.TrimLeft(p.rest, " \t\r")
		switch {
		case p.rest == "":
			return
		case p.rest[0] == '#':
			comment, _, _ := strings.Cut(p.rest, "\n")
			p.rest = p.rest[len(comment):]
		case strings.HasPrefix(p.rest, "\\\n"):
			p.rest = p.rest[2:]
		case strings.IndexByte("\n;{}", p.rest[0]) >= 0:
			p.next, p.rest = word{{text: strings.Replace(p.rest[:1], "\n", ";", 1)}}, p.rest[1:]
			return
		default:
			p.word()
			return
		}
	}
}

func (p *scriptParser) word() {
	take := func(length int, as piece) { p.next, p.rest = append(p.next, as), p.rest[length:] }
	quoted := false
	for p.rest != "" && (quoted || strings.IndexByte(" \t\r\n;{}", p.rest[0]) < 0) {
		switch c := p.rest[0]; {
		case c == '"':
			quoted = !quoted
			take(1, piece{quoted: true})
		case c == '\'' && !quoted:
			text, _, closed := strings.Cut(p.rest[1:], "'")
			if !closed {
				p.fail(errors.New("a quote is not closed"))
				return
			}
			take(len(text)+2, piece{text: text, quoted: true})
		case strings.HasPrefix(p.rest, "\\\n"):
			take(2, piece{})
		case c == '\\' && len(p.rest) > 1 && !hexEscape.MatchString(p.rest) && (!quoted || strings.IndexByte(`$"\`, p.rest[1]) >= 0):
			take(2, piece{text: p.rest[1:2], quoted: true})
		case strings.HasPrefix(p.rest, `$"`) && !quoted: // to be translated
			take(1, piece{})
		case c == '$' && variableName.MatchString(p.rest):
			m := variableName.FindStringSubmatch(p.rest)
			take(len(m[0]), piece{text: m[1] + m[2], variable: true, quoted: quoted})
		default:
			length := 1 + strings.IndexAny(p.rest[1:], " \t\r\n;{}\"'\\$")
			if length == 0 {
				length = len(p.rest)
			}
			take(length, piece{text: p.rest[:length], quoted: quoted})
		}
	}
	if quoted {
		p.fail(errors.New("a quote is not closed"))
	}
}
