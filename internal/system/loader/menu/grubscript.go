package menu

import (
	"maps"
	"slices"
	"strconv"
	"strings"
)

// Bounds on a script, which may loop or call itself.
const (
	maxDepth   = 32
	maxValue   = 64 << 10
	maxInitrds = 16
	// maxWork counts bytes that are read or expanded.
	maxWork = 32 << 20
)

// A script is GRUB's state as it runs a file, or the body of a menu entry.
type script struct {
	*grub
	variables map[string]string
	functions map[string][]statement
	arguments []string
	depth     int
	// file is the one being run.
	file File

	// Its outcome is a menu, or a kernel that has been loaded.
	items  []item
	loaded Entry
}

// child returns the state in which the body of an item runs.
func (s *script) child(of item) *script {
	s.work += 64 * len(s.variables)
	return &script{grub: s.grub, variables: maps.Clone(s.variables), functions: s.functions, depth: s.depth + 1, file: of.file}
}

// run reports whether the last statement succeeded.
func (s *script) run(block []statement) (ok bool) {
	s.depth++
	defer func() { s.depth-- }()
	for _, st := range block {
		if s.work += 64; s.depth > maxDepth || s.work > maxWork {
			s.menu.note("%v does not come to an end", s.file)
			return false
		}
		ok = s.runOne(st)
		s.variables["?"] = map[bool]string{true: "0", false: "1"}[ok]
	}
	return ok
}

func (s *script) runOne(st statement) bool {
	words := s.expand(st.words)
	if len(words) == 0 {
		return true
	}
	name, args, keyword := words[0], words[1:], st.words[0].bare()
	switch body, isFunction := s.functions[name]; {
	case keyword == "if":
		blocks := st.blocks
		for ; len(blocks) >= 2; blocks = blocks[2:] {
			if s.run(blocks[0]) {
				return s.run(blocks[1])
			}
		}
		return len(blocks) == 0 || s.run(blocks[0])
	case keyword == "for" && len(args) >= 2:
		for _, value := range args[2:] {
			s.variables[args[0]] = value
			s.run(st.blocks[0])
		}
	case keyword == "function" && len(args) == 1 && st.blocks != nil:
		s.functions[args[0]] = st.blocks[0]
	case (name == "menuentry" || name == "submenu") && st.blocks != nil:
		s.addItem(args, st.blocks[0])
	case isFunction:
		defer func(outer []string) { s.arguments = outer }(s.arguments)
		s.arguments = args
		return s.run(body)
	case strings.Contains(name, "="):
		return s.command("set", words)
	default:
		return s.command(name, args)
	}
	return true
}

// expand puts in the variables, and splits those that are not in quotes.
func (s *script) expand(words []word) (fields []string) {
	for _, w := range words {
		var field strings.Builder
		started := false
		flush := func() {
			if started {
				fields = append(fields, field.String())
			}
			field.Reset()
			started = false
		}
		// GRUB does not split the value of an assignment.
		assigns := !w[0].variable && strings.Contains(w[0].text, "=") && (len(fields) == 0 || fields[0] == "set")
		for _, p := range w {
			text := p.text
			if p.variable {
				text = s.value(p.text)
			}
			if s.work += len(text); field.Len()+len(text) > maxValue || s.work > maxWork {
				return nil
			}
			for i, part := range split(text, p.variable && !p.quoted && !assigns) {
				if i > 0 {
					flush()
				}
				field.WriteString(part)
				started = started || p.quoted || part != ""
			}
		}
		flush()
	}
	return fields
}

func split(text string, atSpaces bool) []string {
	if !atSpaces {
		return []string{text}
	}
	return strings.Split(strings.NewReplacer("\t", " ", "\n", " ").Replace(text), " ")
}

func (s *script) value(name string) string {
	if n, err := strconv.Atoi(name); err == nil && n >= 1 && n <= len(s.arguments) {
		return s.arguments[n-1]
	} else if name == "@" || name == "*" {
		return strings.Join(s.arguments, " ")
	}
	return s.variables[name]
}

// test is GRUB's command of that name, without parentheses.
func (s *script) test(args []string, depth int) bool {
	if depth > maxDepth {
		return false
	}
	if i := slices.Index(args, "-o"); i > 0 {
		return s.test(args[:i], depth+1) || s.test(args[i+1:], depth+1)
	} else if i := slices.Index(args, "-a"); i > 0 {
		return s.test(args[:i], depth+1) && s.test(args[i+1:], depth+1)
	} else if len(args) > 1 && args[0] == "!" {
		return !s.test(args[1:], depth+1)
	}
	switch len(args) {
	case 1:
		return args[0] != "" && args[0] != "-n" // whose operand was empty, and had no quotes
	case 2:
		if args[0] == "-n" || args[0] == "-z" {
			return (args[1] == "") == (args[0] == "-z")
		}
		_, info, err := s.find(args[1]).stat()
		return err == nil && map[string]bool{"-e": true, "-d": info.IsDir(), "-f": !info.IsDir(), "-s": info.Size() > 0}[args[0]]
	case 3:
		left, _ := strconv.Atoi(args[0]) // GRUB takes other text for 0 too
		right, _ := strconv.Atoi(args[2])
		return map[string]bool{"=": args[0] == args[2], "==": args[0] == args[2], "!=": args[0] != args[2], "-eq": left == right, "-ne": left != right,
			"-lt": left < right, "-le": left <= right, "-gt": left > right, "-ge": left >= right}[args[1]]
	}
	return false
}
