package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"reflect"
	"slices"
	"strings"
	"time"

	"github.com/iscsiboot/iscsiboot/internal/progress"
	"github.com/iscsiboot/iscsiboot/internal/slp"
	"github.com/iscsiboot/iscsiboot/internal/slp/exports"
	"github.com/iscsiboot/iscsiboot/internal/slp/sa"
)

// Neither LIO nor tgt announces a change, so they are looked at again and again:
// every lookEvery, or less often if that would take over a twentieth of the time.
const (
	lookEvery  = 2 * time.Second
	restFactor = 19
	maxRest    = time.Minute
)

// sources holds the last good data of the file and of each target.
type sources struct {
	opts   options
	log    progress.Log
	file   sa.File
	found  map[string][]exports.Export // by --from
	failed map[string]bool

	registrations []sa.Registration
	warned        map[string]bool
}

func newSources(opts options, log progress.Log) *sources {
	return &sources{opts: opts, log: log, found: map[string][]exports.Export{}, failed: map[string]bool{}}
}

func (s *sources) readFile() error {
	if s.opts.file == "" {
		return nil
	}
	file, err := sa.ReadFile(s.opts.file, s.opts.scopes)
	if errors.Is(err, os.ErrNotExist) {
		return fmt.Errorf("%w; --help shows what to write there, and how --from does without it", err)
	} else if err == nil {
		s.file = file
	}
	return err
}

// look reads the targets. It returns only errors that are news.
func (s *sources) look(ctx context.Context) (news []error) {
	for _, from := range s.opts.from {
		var found []exports.Export
		var err error
		if from == "lio" {
			found, err = exports.LIO(os.DirFS(exports.LIOPath))
		} else {
			found, err = exports.Tgt(ctx, s.opts.tgtControl)
		}
		switch {
		case err == nil && s.failed[from]:
			s.log.Infof("%s can be read now", from)
		case err != nil && !s.failed[from] && ctx.Err() == nil:
			news = append(news, fmt.Errorf("reading %s: %w", from, err))
		}
		if s.failed[from] = err != nil; err == nil {
			s.found[from] = found
		}
	}
	return news
}

// gather brings the registrations up to date, and reports whether they changed.
func (s *sources) gather() bool {
	var all []exports.Export
	for _, from := range s.opts.from {
		all = append(all, s.found[from]...)
	}
	scopes := s.opts.scopes
	if len(scopes) == 0 {
		scopes = []string{slp.DefaultScope}
	}
	registrations, warnings := exports.Advertise(all, s.opts.boot, scopes)
	if len(s.opts.from) > 0 && len(s.opts.boot) == 0 {
		warnings = append(warnings, "without --boot, hosts find these targets only by name; --boot acl lets each boot from a target whose ACL names it")
	}
	current := map[string]bool{}
	for _, warning := range slices.Concat(s.file.Warnings, warnings) {
		if current[warning] = true; !s.warned[warning] {
			s.log.Infof("warning: %s", warning)
		}
	}
	before := s.registrations
	s.warned, s.registrations = current, slices.Concat(s.file.Registrations, registrations)
	return !reflect.DeepEqual(before, s.registrations)
}

// agent returns an agent for the registrations, and says what it holds.
func (s *sources) agent() (*sa.Agent, string) {
	agent := sa.NewAgent(s.registrations, s.opts.scopes)
	count := fmt.Sprintf("%d registrations", len(s.registrations))
	if len(s.registrations) == 1 {
		count = "1 registration"
	}
	return agent, count + " in scope " + strings.Join(agent.Scopes(), ",")
}

func (s *sources) String() string {
	if s.opts.file == "" {
		return strings.Join(s.opts.from, " and ")
	}
	return strings.Join(append([]string{s.opts.file}, s.opts.from...), " and ")
}

// follow keeps the server up to date until ctx ends.
func (s *sources) follow(ctx context.Context, server *sa.Server, hangup <-chan os.Signal) {
	for rest := lookEvery; ; {
		var again <-chan time.Time
		if len(s.opts.from) > 0 {
			again = time.After(rest)
		}
		reloaded := false
		select {
		case <-ctx.Done():
			return
		case <-again:
		case <-hangup:
			err := s.readFile()
			if reloaded = err == nil; !reloaded {
				s.log.Infof("warning: %v; still serving what the file held before", err)
			}
		}
		start := time.Now()
		for _, err := range s.look(ctx) {
			s.log.Infof("warning: %v; still serving what it exported before", err)
		}
		if s.gather() || reloaded {
			agent, holdings := s.agent()
			if err := server.Update(agent); err != nil {
				s.log.Infof("warning: %v", err)
			}
			s.log.Infof("now serving %s from %s", holdings, s)
		}
		rest = min(max(lookEvery, restFactor*time.Since(start)), maxRest)
	}
}
