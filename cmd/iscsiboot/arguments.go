package main

import (
	"flag"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/iscsiboot/iscsiboot/boot"
	"github.com/iscsiboot/iscsiboot/internal/settings"
)

// invocation is the command line, understood.
type invocation struct {
	command  string
	operands []string
	json     bool
	config   boot.Config
}

// shorthand is a flag that stands for a setting.
type shorthand struct{ flag, value, key string }

func shorthands() []shorthand {
	return []shorthand{
		{"interface", "NAME", "iscsiboot.interface"},
		{"initiator", "NAME", "rd.iscsi.initiator"},
		{"root-path", "PATH", "netroot"},
		{"timeout", "TIME", "iscsiboot.timeout"},
	}
}

// parseArguments takes flags before, between and after the other words. It
// returns an invocation even with an error, which may be wanted as JSON.
func parseArguments(args []string, stderr io.Writer) (*invocation, error) {
	in := &invocation{}
	var verbose, version bool
	flags := flag.NewFlagSet("iscsiboot", flag.ContinueOnError)
	flags.SetOutput(io.Discard)
	for _, s := range shorthands() {
		flags.Func(s.flag, "", func(v string) error {
			in.config.Settings = append(in.config.Settings, s.key+"="+v)
			return nil
		})
	}
	flags.Func("cmdline", "", func(v string) error {
		if earlier := in.config.Cmdline; earlier != nil {
			v = *earlier + " " + v
		}
		in.config.Cmdline = &v
		return nil
	})
	flags.StringVar(&in.config.ConfigFile, "config", "", "")
	flags.BoolVar(&in.json, "json", false, "")
	flags.BoolVar(&verbose, "verbose", false, "")
	flags.BoolVar(&version, "version", false, "")

	var words []string
	for rest := args; len(rest) > 0; {
		if err := flags.Parse(rest); err != nil {
			in.json = in.json || slices.Contains(args, "--json")
			return in, fmt.Errorf("%w; see iscsiboot --help", err)
		}
		if rest = flags.Args(); len(rest) > 0 {
			words, rest = append(words, rest[0]), rest[1:]
		}
	}
	if version {
		words = []string{"version"}
	}
	if len(words) > 0 {
		in.command, in.operands = words[0], words[1:]
	}
	if in.command == "help" {
		return in, flag.ErrHelp
	}
	var mu sync.Mutex
	in.config.Log = func(detail bool, line string) {
		if verbose || !detail {
			mu.Lock()
			defer mu.Unlock()
			fmt.Fprintln(stderr, line)
		}
	}
	return in, nil
}

// quoteArgument shows a misplaced argument, unless it may hold a secret.
func quoteArgument(s string) string {
	if settings.IsSecret(s) {
		return "of that name"
	}
	return strconv.Quote(s)
}

func usage(w io.Writer) {
	entry := func(term, meaning string) {
		if len(term) > 22 {
			term += "\n" + strings.Repeat(" ", 24)
		}
		fmt.Fprintf(w, "  %-22s  %s\n", term, meaning)
	}
	fmt.Fprint(w, "iscsiboot boots a diskless host from iSCSI.\n\nUsage: iscsiboot COMMAND [flags]\n\nCommands:\n")
	for _, c := range commands() {
		entry(strings.TrimSpace(c.name+" "+c.operands), c.summary)
	}
	fmt.Fprint(w, "\nFlags:\n")
	for _, s := range shorthands() {
		entry("--"+s.flag+" "+s.value, "short for "+s.key+"=")
	}
	entry("--cmdline WORDS", "settings to read in place of /proc/cmdline")
	entry("--config FILE", "settings to read in place of "+settings.DefaultFile)
	entry("--json", "print the result, or the error, as one JSON object")
	entry("--verbose", "show every exchange with a server")
	fmt.Fprint(w, "\nSettings (flags win over the command line, and that over the file):\n")
	for _, k := range settings.Keys() {
		entry(k.Form, k.Help)
	}
	fmt.Fprint(w, `
Exit codes:
  0 done; 1 anything else; 2 bad usage, setting or root path; 3 no link or lease;
  4 no target found; 5 target unreachable or login refused; 6 authentication
  failed or forbidden; 7 kernel or LUN problem
`)
}
