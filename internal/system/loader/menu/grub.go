package menu

import (
	"cmp"
	"path"
	"slices"
	"strconv"
	"strings"
)

// grub is what all the scripts of one menu share.
type grub struct {
	volumes Volumes
	menu    Menu
	work    int
}

// An item is a menuentry or a submenu, or comes ready from blscfg.
type item struct {
	title, id string
	file      File
	body      []statement
	ready     Entry

	// Once the body has run, first is the number of its entry, or of the first below it, or -1.
	first int
	below []item
}

// readGRUB runs a grub.cfg as far as it decides what is booted. u-root's reader runs no script,
// and TestWhatURootMisreads shows what it makes of the distributions' files.
func readGRUB(volumes Volumes, file File) Menu {
	s := &script{grub: &grub{volumes: volumes}, functions: map[string][]statement{}, file: file, variables: map[string]string{
		"prefix": path.Dir(file.Path), "grub_platform": "pc", "feature_menuentry_id": "y", "feature_platform_search_hint": "y"}}
	s.source(file)
	if s.loaded.Kernel.Path != "" { // a file without a menu
		s.items = slices.Insert(s.items, 0, item{title: path.Base(s.loaded.Kernel.Path), ready: s.loaded})
	}
	s.open("", "", "")
	wanted := cmp.Or(s.variables["default"], "0")
	if n := choose(s.items, strings.Split(wanted, ">")); n >= 0 {
		s.menu.Default = n
	} else if len(s.menu.Entries) > 0 {
		s.menu.note("%v: the default %q is no entry for Linux, so the first is", file, wanted)
	} else {
		s.menu.note("%v has no entry for Linux", file)
	}
	return s.menu
}

// open runs the body of each item, as choosing it would. It is given the path that leads here, in each form.
func (s *script) open(numbers, titles, ids string) {
	for i := range s.items {
		it := &s.items[i]
		number, title, id := numbers+strconv.Itoa(i), titles+it.title, ids+cmp.Or(it.id, it.title)
		it.first = len(s.menu.Entries)
		body := s.child(*it)
		// Ubuntu would otherwise first try to boot with no initramfs, and expect GRUB's picture on the screen.
		body.variables["initrdfail"], body.variables["linux_gfx_mode"], body.loaded = "1", "text", it.ready
		body.run(it.body)
		if e := body.loaded; e.Kernel.Path == "" {
			body.open(number+">", title+">", id+">")
			it.below = body.items
		} else if it.first < maxEntries {
			if e.Title, e.Names = it.title, append(e.Names, it.id, title, id); numbers != "" {
				e.Names = append(e.Names, number)
			}
			s.menu.Entries = append(s.menu.Entries, e)
		}
		if it.first == len(s.menu.Entries) {
			it.first = -1
		}
	}
}

// choose follows a path of numbers, titles or identifiers through the submenus.
func choose(items []item, steps []string) int {
	for i, it := range items {
		if step := steps[0]; step != strconv.Itoa(i) && step != it.title && step != it.id {
			continue
		} else if len(steps) > 1 && it.below != nil {
			return choose(it.below, steps[1:])
		}
		return it.first
	}
	return -1
}

func (s *script) addItem(args []string, body []statement) {
	options, operands := parseOptions(args, "--id", "--class", "--users", "--hotkey")
	if len(operands) > 0 && len(s.items) < maxEntries {
		s.items = append(s.items, item{title: operands[0], id: options["--id"], file: s.file, body: body})
	}
}

// parseOptions knows that those in withValue take the next word.
func parseOptions(args []string, withValue ...string) (options map[string]string, operands []string) {
	options = map[string]string{}
	for i := 0; i < len(args); i++ {
		switch name, value, joined := strings.Cut(args[i], "="); {
		case !strings.HasPrefix(name, "-"):
			operands = append(operands, args[i])
		case !joined && slices.Contains(withValue, name) && i+1 < len(args):
			i++
			options[name] = args[i]
		default:
			options[name] = value
		}
	}
	return options, operands
}

// command fails for all that needs GRUB's screen, keyboard or drivers.
func (s *script) command(name string, args []string) bool {
	switch name {
	case "true", "insmod", "export":
	case "[":
		return s.test(args[:max(len(args)-1, 0)], 0)
	case "test":
		return s.test(args, 0)
	case "load_env":
		return s.loadEnv(args)
	case "blscfg", "bls_import":
		s.addBLS()
	default:
		return len(args) > 0 && s.commandWithOperand(name, args)
	}
	return true
}

func (s *script) commandWithOperand(name string, args []string) bool {
	switch name {
	case "set", "unset":
		key, value, _ := strings.Cut(args[0], "=")
		s.variables[key] = value
	case "source", ".", "configfile":
		return s.source(s.find(args[0]))
	case "search":
		return s.search(args)
	case "search.fs_uuid", "search.fs_label", "search.file":
		kind := map[string]string{"search.fs_uuid": "-u", "search.fs_label": "-l"}[name]
		return len(args) > 1 && s.search([]string{cmp.Or(kind, "-f"), "--set=" + args[1], args[0]})
	case "linux", "linux16", "linuxefi":
		for i, arg := range args[1:] {
			if strings.Contains(arg, " ") && !strings.Contains(arg, `"`) {
				args[1+i] = `"` + arg + `"`
			}
		}
		s.loaded = Entry{Source: s.file, Kernel: s.find(args[0]), Cmdline: strings.TrimSpace(strings.Join(args[1:], " "))}
	case "initrd", "initrd16", "initrdefi":
		s.loaded.Initrds = nil
		for _, name := range args[:min(len(args), maxInitrds)] {
			s.loaded.Initrds = append(s.loaded.Initrds, s.find(name))
		}
	default:
		return false
	}
	return true
}

// find reads GRUB's (DEVICE)/PATH. A device such as hd0,gpt2 is the firmware's name, which says nothing here.
func (s *script) find(name string) File {
	s.work += 4 << 10
	device := s.variables["root"]
	if inner, rest, ok := strings.Cut(name, ")"); ok && strings.HasPrefix(inner, "(") {
		device, name = inner[1:], rest
	}
	views := s.volumes.named(device)
	if len(views) == 0 || device == "" {
		views = s.volumes
	}
	if slices.Contains(views, s.file.Volume) {
		return views.locate(s.file.Volume, name)
	}
	return views.locate(views[0], name)
}

func (s *script) source(file File) bool {
	text, err := file.text()
	if err != nil {
		s.menu.note("%v", err)
		return false
	}
	s.work += len(text)
	statements, err := parseScript(text)
	if err != nil {
		s.menu.note("%v: %v", file, err)
	}
	defer func(outer File, dir string) { s.file, s.variables["config_directory"] = outer, dir }(s.file, s.variables["config_directory"])
	s.file, s.variables["config_directory"] = file, "("+file.Volume.Name+")"+path.Dir(file.Path)
	return s.run(statements)
}

func (s *script) search(args []string) bool {
	options, operands := parseOptions(args, "--hint", "-h")
	has := func(names ...string) bool {
		return slices.ContainsFunc(names, func(name string) bool { _, given := options[name]; return given })
	}
	if len(operands) == 0 || !has("--set", "-s") {
		return false
	}
	wanted, variable := operands[len(operands)-1], cmp.Or(options["--set"], "root")
	if len(operands) > 1 { // --set NAME WANTED, or WANTED --set NAME
		if variable = operands[0]; slices.Index(args, variable) < slices.Index(args, "--set") {
			wanted, variable = variable, wanted
		}
	}
	s.work += 4 << 10
	i := slices.IndexFunc(s.volumes, func(v Volume) bool {
		switch {
		case has("--fs-uuid", "-u"):
			return strings.EqualFold(v.UUID, wanted)
		case has("--label", "-l"):
			return v.Label == wanted
		}
		return File{v, wanted}.exists()
	})
	if i >= 0 {
		s.variables[variable] = s.volumes[i].Name
	}
	return i >= 0
}

func (s *script) loadEnv(args []string) bool {
	options, only := parseOptions(args, "-f", "--file")
	file := s.find(cmp.Or(options["-f"], options["--file"], s.variables["prefix"]+"/grubenv"))
	text, err := file.text()
	s.work += len(text)
	for line := range strings.Lines(text) {
		switch key, value, ok := strings.Cut(strings.TrimRight(line, "\r\n"), "="); {
		case !ok || strings.HasPrefix(key, "#") || only != nil && !slices.Contains(only, key):
		case key == "next_entry" && value != "":
			s.menu.note("%v: grub-reboot's entry is passed over: nothing is written to the disk, so it would be booted for ever", file)
		default:
			s.variables[key] = value
		}
	}
	return err == nil
}

// addBLS is Red Hat's blscfg.
func (s *script) addBLS() {
	files := s.volumes.named(cmp.Or(s.variables["root"], s.file.Volume.Name)).inBoot("loader/entries/*.conf")
	if files == nil {
		files = s.volumes.inBoot("loader/entries/*.conf")
	}
	s.work += (1 + len(files)) << 14
	for _, e := range s.menu.blsEntries(s.volumes, files, s.value) {
		s.items = append(s.items, item{title: e.Title, id: e.Names[0], ready: e})
	}
}
