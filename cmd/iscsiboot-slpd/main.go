// Command iscsiboot-slpd advertises a storage server's iSCSI targets over SLP.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"log"
	"os"
	"os/signal"
	"strconv"
	"strings"
	"syscall"

	"github.com/iscsiboot/iscsiboot/internal/progress"
	"github.com/iscsiboot/iscsiboot/internal/slp"
	"github.com/iscsiboot/iscsiboot/internal/slp/sa"
)

const (
	defaultFile = "/etc/iscsiboot/slp.reg"

	exitFailure = 1
	exitUsage   = 2 // or a bad file
)

const usage = `Usage: iscsiboot-slpd [flags] [FILE]

Advertises the iSCSI targets in FILE (default ` + defaultFile + `) over SLP.

  --interface NAME  serve only this interface; repeat or use commas (default: all)
  --port N          UDP and TCP port (default 427)
  --scope NAME      serve this scope; repeat or use commas (default: those in FILE, or DEFAULT)
  --check           validate FILE, print what it holds and exit
  --verbose         log each request

FILE has one block for each target and portal, with a blank line between:

  service:iscsi:target://192.0.2.1:3260/iqn.2026-01.com.example:root,en,65535
  boot-list=iqn.2026-01.com.example:host
`

type options struct {
	file               string
	interfaces, scopes []string
	port               uint16
	check, verbose     bool
}

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGTERM, os.Interrupt)
	code := run(ctx, os.Args[1:], os.Stdout, os.Stderr)
	stop()
	os.Exit(code)
}

func run(ctx context.Context, args []string, stdout, stderr io.Writer) int {
	opts, err := parseArgs(args)
	if errors.Is(err, flag.ErrHelp) {
		fmt.Fprint(stdout, usage)
		return 0
	}
	logger := log.New(stderr, "iscsiboot-slpd: ", 0)
	report := progress.Log(func(verbose bool, line string) {
		if !verbose || opts.verbose {
			logger.Print(line)
		}
	})
	if err != nil {
		report.Infof("%v; see --help", err)
		return exitUsage
	}

	file, err := sa.ReadFile(opts.file, opts.scopes)
	if errors.Is(err, os.ErrNotExist) {
		err = fmt.Errorf("%w; --help shows what to write there", err)
	}
	if err != nil {
		report.Infof("%v", err)
		return exitUsage
	}
	for _, warning := range file.Warnings {
		report.Infof("warning: %s", warning)
	}
	agent := sa.NewAgent(file.Registrations, opts.scopes)
	holdings := fmt.Sprintf("%s in scope %s", count(len(file.Registrations)), strings.Join(agent.Scopes(), ","))
	if opts.check {
		for _, r := range file.Registrations {
			fmt.Fprintln(stdout, r)
		}
		fmt.Fprintln(stdout, "#", progress.Plain(holdings))
		return 0
	}

	server, err := sa.Listen(sa.Config{Interfaces: opts.interfaces, Port: opts.port, Log: report}, agent)
	if err != nil {
		report.Infof("%v%s", err, listenAdvice(err))
		return exitFailure
	}
	where := strings.Join(server.Interfaces(), ", ")
	if where == "" {
		where = "no interface until one has an address"
	}
	report.Infof("serving %s from %s at port %d on %s", holdings, opts.file, opts.port, where)
	if err := server.Serve(ctx); err != nil {
		report.Infof("%v", err)
		return exitFailure
	}
	return 0
}

func parseArgs(args []string) (options, error) {
	opts := options{file: defaultFile, port: slp.Port}
	flags := flag.NewFlagSet("", flag.ContinueOnError)
	flags.SetOutput(io.Discard)
	flags.Func("interface", "", appendTo(&opts.interfaces))
	flags.Func("scope", "", appendTo(&opts.scopes))
	flags.Func("port", "", func(s string) error {
		port, err := strconv.ParseUint(s, 10, 16)
		if err != nil || port == 0 {
			return errors.New("a port is a number from 1 to 65535")
		}
		opts.port = uint16(port)
		return nil
	})
	flags.BoolVar(&opts.check, "check", false, "")
	flags.BoolVar(&opts.verbose, "verbose", false, "")
	if err := flags.Parse(args); err != nil || flags.NArg() == 0 {
		return opts, err
	}
	// Flags may also follow the file.
	opts.file = flags.Arg(0)
	if err := flags.Parse(flags.Args()[1:]); err != nil {
		return opts, err
	}
	if flags.NArg() > 0 {
		return opts, fmt.Errorf("only one file can be given, not both %s and %s", opts.file, flags.Arg(0))
	}
	return opts, nil
}

func appendTo(list *[]string) func(string) error {
	return func(s string) error {
		for item := range strings.SplitSeq(s, ",") {
			if item = strings.TrimSpace(item); item == "" {
				return errors.New("a name is empty")
			}
			*list = append(*list, item)
		}
		return nil
	}
}

func count(registrations int) string {
	if registrations == 1 {
		return "1 registration"
	}
	return fmt.Sprintf("%d registrations", registrations)
}

func listenAdvice(err error) string {
	switch {
	case errors.Is(err, syscall.EACCES):
		return "; run as root or with CAP_NET_BIND_SERVICE, or choose a --port above 1023"
	case errors.Is(err, syscall.EADDRINUSE):
		return "; another SLP agent may be running: stop it, or choose another --port"
	}
	return ""
}
