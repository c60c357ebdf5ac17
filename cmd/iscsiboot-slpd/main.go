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
	"os/exec"
	"os/signal"
	"strings"
	"syscall"

	"golang.org/x/sync/errgroup"

	"github.com/iscsiboot/iscsiboot/internal/progress"
	"github.com/iscsiboot/iscsiboot/internal/slp/sa"
)

const (
	exitFailure = 1
	exitUsage   = 2 // or a bad file
)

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

	// From here on, an early SIGHUP does not end the program.
	hangup := make(chan os.Signal, 1)
	signal.Notify(hangup, syscall.SIGHUP)
	defer signal.Stop(hangup)

	sources := newSources(opts, report)
	if err := sources.readFile(); err != nil {
		report.Infof("%v", err)
		return exitUsage
	}
	for _, err := range sources.look(ctx) {
		if opts.check || errors.Is(err, exec.ErrNotFound) {
			report.Infof("%v", err)
			return exitFailure
		}
		// At the server's own boot, the target may start after us.
		report.Infof("warning: %v; waiting for it", err)
	}
	sources.gather()
	agent, holdings := sources.agent()
	if opts.check {
		for _, r := range sources.registrations {
			fmt.Fprintln(stdout, r)
		}
		fmt.Fprintln(stdout, "#", progress.Plain(holdings))
		return 0
	}

	opts.server.Log = report
	server, err := sa.Listen(opts.server, agent)
	if err != nil {
		report.Infof("%v%s", err, listenAdvice(err))
		return exitFailure
	}
	where := strings.Join(server.Interfaces(), ", ")
	if where == "" {
		where = "no interface until one has an address"
	}
	report.Infof("serving %s from %s at port %d on %s", holdings, sources, opts.server.Port, where)
	group, running := errgroup.WithContext(ctx)
	group.Go(func() error { return server.Serve(running) })
	sources.follow(running, server, hangup)
	if err := group.Wait(); err != nil {
		report.Infof("%v", err)
		return exitFailure
	}
	return 0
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
