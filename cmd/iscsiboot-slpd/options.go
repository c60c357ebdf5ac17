package main

import (
	"errors"
	"flag"
	"fmt"
	"io"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"github.com/iscsiboot/iscsiboot/internal/slp"
	"github.com/iscsiboot/iscsiboot/internal/slp/exports"
	"github.com/iscsiboot/iscsiboot/internal/slp/sa"
)

const defaultFile = "/etc/iscsiboot/slp.reg"

const usage = `Usage: iscsiboot-slpd [flags] [FILE]

Advertises iSCSI targets over SLP: those that this server exports, those in
FILE, or both. Without --from, FILE is ` + defaultFile + ` by default.

  --from SOURCE         advertise what lio or tgt exports, and follow changes
  --boot RULE           who may boot from those targets; repeat for more rules
                          acl: each host, from the targets whose ACL names it
                          TARGET: the same for one target, or a pattern with *
                          TARGET=INITIATOR,...: these hosts, or any
  --tgt-control-port N  tgtd's control port (default 0)
  --interface NAME      serve only this interface (default: all)
  --allow NETWORK       also answer this routed network, or any
  --port N              UDP and TCP port (default 427)
  --scope NAME          serve this scope (default: those in FILE, or DEFAULT)
  --da ADDRESS          register only with this Directory Agent, or none
                        (default: all that are found)
  --show-policy         hand out boot-list and auth-* in attribute replies
  --check               print what would be advertised and exit
  --verbose             log each request

--from, --interface, --allow, --scope and --da can be repeated or take commas.

FILE is read again on SIGHUP. It has one block for each target and portal, with
a blank line between:

  service:iscsi:target://192.0.2.1:3260/iqn.2026-01.com.example:root,en,65535
  boot-list=iqn.2026-01.com.example:host
`

type options struct {
	file           string // may be empty, with from
	from, scopes   []string
	boot           []exports.BootRule
	tgtControl     uint16
	server         sa.Config
	check, verbose bool
}

func parseArgs(args []string) (options, error) {
	opts := options{server: sa.Config{Port: slp.Port}}
	flags := opts.flags()
	if err := flags.Parse(args); err != nil {
		return opts, err
	}
	if flags.NArg() > 0 {
		// Flags may also follow the file.
		opts.file = flags.Arg(0)
		if err := flags.Parse(flags.Args()[1:]); err != nil {
			return opts, err
		}
	}
	switch {
	case flags.NArg() > 0:
		return opts, fmt.Errorf("only one file can be given, not both %s and %s", opts.file, flags.Arg(0))
	case len(opts.boot) > 0 && len(opts.from) == 0:
		return opts, errors.New("--boot needs --from; a file has boot-list instead")
	case opts.server.NoDirectories && len(opts.server.Directories) > 0:
		return opts, errors.New("--da takes addresses or none, not both")
	case opts.file == "" && len(opts.from) == 0:
		opts.file = defaultFile
	}
	return opts, nil
}

func (o *options) flags() *flag.FlagSet {
	flags := flag.NewFlagSet("", flag.ContinueOnError)
	flags.SetOutput(io.Discard)
	flags.Func("from", "", each(o.addSource))
	flags.Func("boot", "", func(s string) error {
		rule, err := exports.ParseBootRule(s)
		o.boot = append(o.boot, rule)
		return err
	})
	flags.Func("tgt-control-port", "", port(&o.tgtControl, 0))
	flags.Func("interface", "", appendTo(&o.server.Interfaces))
	flags.Func("allow", "", each(o.allow))
	flags.Func("port", "", port(&o.server.Port, 1))
	flags.Func("scope", "", appendTo(&o.scopes))
	flags.Func("da", "", each(o.addDirectory))
	flags.BoolVar(&o.server.ShowPolicy, "show-policy", false, "")
	flags.BoolVar(&o.check, "check", false, "")
	flags.BoolVar(&o.verbose, "verbose", false, "")
	return flags
}

func (o *options) addSource(s string) error {
	if s = strings.ToLower(s); s != "lio" && s != "tgt" {
		return errors.New("the source is lio (which targetcli sets up) or tgt")
	}
	if !slices.Contains(o.from, s) {
		o.from = append(o.from, s)
	}
	return nil
}

func (o *options) allow(s string) error {
	if s == "any" {
		return errors.Join(o.allow("0.0.0.0/0"), o.allow("::/0"))
	}
	network, err := netip.ParsePrefix(s)
	if addr, addrErr := netip.ParseAddr(s); addrErr == nil {
		network, err = addr.Prefix(addr.BitLen())
	}
	if err != nil {
		return errors.New("write a network such as 198.51.100.0/24, an address, or any")
	}
	o.server.Allow = append(o.server.Allow, network)
	return nil
}

func (o *options) addDirectory(s string) error {
	if s == "none" {
		o.server.NoDirectories = true
		return nil
	}
	addr, err := netip.ParseAddr(strings.Trim(s, "[]"))
	if err != nil {
		return errors.New("write an IP address, or none")
	}
	if !slices.Contains(o.server.Directories, addr) {
		o.server.Directories = append(o.server.Directories, addr)
	}
	return nil
}

func port(to *uint16, lowest uint64) func(string) error {
	return func(s string) error {
		n, err := strconv.ParseUint(s, 10, 16)
		if err != nil || n < lowest {
			return fmt.Errorf("a port is a number from %d to 65535", lowest)
		}
		*to = uint16(n)
		return nil
	}
}

// each calls add for the items between commas.
func each(add func(string) error) func(string) error {
	return func(s string) error {
		for item := range strings.SplitSeq(s, ",") {
			if item = strings.TrimSpace(item); item == "" {
				return errors.New("a name is empty")
			}
			if err := add(item); err != nil {
				return err
			}
		}
		return nil
	}
}

func appendTo(list *[]string) func(string) error {
	return each(func(item string) error {
		*list = append(*list, item)
		return nil
	})
}
