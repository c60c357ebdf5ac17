// Package stage is what the stages of a boot share: their names, their errors,
// their progress reports, and the way in which they try alternatives.
package stage

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/iscsiboot/iscsiboot/internal/iscsi"
	"github.com/iscsiboot/iscsiboot/internal/policy"
	"github.com/iscsiboot/iscsiboot/internal/progress"
	"github.com/iscsiboot/iscsiboot/internal/stage/cause"
	"github.com/iscsiboot/iscsiboot/rootpath"
)

// The stages, as errors, progress lines and timings name them.
const (
	Settings  = "settings"
	Network   = "network"
	Discovery = "discovery"
	Login     = "login"
	Kernel    = "kernel"
	Disk      = "disk"
	Root      = "root"
	Loader    = "loader"
	// Usage is for the arguments of a command.
	Usage = "usage"
)

// The exit codes of iscsiboot.
const (
	ExitOther    = 1
	ExitSettings = 2
	ExitNetwork  = 3
	ExitNoTarget = 4
	ExitLogin    = 5
	ExitAuth     = 6
	ExitKernel   = 7
)

// Error is the failure of a stage, which callers get as a boot.Error.
type Error struct {
	Stage    string
	ExitCode int
	Err      error
	// Final marks a failure that trying again cannot mend.
	Final bool
}

func (e *Error) Error() string { return e.Stage + ": " + progress.Plain(e.Err.Error()) }

func (e *Error) Unwrap() error { return e.Err }

// Cause describes the failure. One whose cause has no code gets that of its kind.
func (e *Error) Cause() cause.Error {
	if syntax, ok := errors.AsType[*rootpath.SyntaxError](e.Err); ok {
		return describeSyntax(e.Err, syntax)
	}
	fallback := map[int]cause.Code{ExitSettings: cause.BadSetting, ExitNetwork: cause.NetworkSetup, ExitNoTarget: cause.NoTarget,
		ExitLogin: cause.LoginRefused, ExitAuth: cause.CHAPRefused, ExitKernel: cause.Kernel}[e.ExitCode]
	switch {
	case e.Stage == Usage:
		fallback = cause.Usage
	case e.Stage == Root:
		fallback = cause.Root
	case e.Stage == Disk:
		fallback = cause.Disk
	case errors.Is(e.Err, policy.ErrForbidden):
		fallback = cause.Forbidden
	}
	described := cause.Describe(e.Err, cmp.Or(fallback, cause.Other))
	if described.Code == cause.Forbidden && described.Fix == "" {
		described.Fix = "if the server is yours, change that setting"
	}
	return described
}

// describeSyntax moves the path, which is long, behind what is wrong with it.
func describeSyntax(whole error, syntax *rootpath.SyntaxError) cause.Error {
	path := fmt.Sprintf("root path %q: ", syntax.Path)
	e := cause.Errorf(cause.BadRootPath, "root path: %s", strings.TrimPrefix(syntax.Error(), path))
	if errors.Is(syntax, rootpath.ErrURL) {
		e.Code = cause.RootPathIsURL
	}
	e.Code = cmp.Or(cause.Of(whole), e.Code)
	source, _, _ := strings.Cut(whole.Error(), path)
	e.Details = append(e.Details, source+strings.TrimSuffix(path, ": "))
	return *e
}

// Lines is the failure as a person is shown it.
func (e *Error) Lines() []string { return e.Cause().Lines(e.Stage + ": ") }

// Transient makes an error that is worth another try.
func Transient(stage string, code int, format string, args ...any) *Error {
	return &Error{Stage: stage, ExitCode: code, Err: fmt.Errorf(format, args...)}
}

// Final makes an error that ends the run.
func Final(stage string, code int, format string, args ...any) *Error {
	e := Transient(stage, code, format, args...)
	e.Final = true
	return e
}

// AsError takes an error that names no stage for a final one.
func AsError(err error) *Error {
	var e *Error
	if !errors.As(err, &e) {
		e = Final(Kernel, ExitOther, "%w", err)
	}
	return e
}

// Summarise picks the error to report when every alternative failed: that of
// the first, unless another got as far as being refused. The whole is worth
// another try if any part is.
func Summarise(errs []error) *Error {
	// What the policy passed over is news only if there was nothing else.
	if allowed := slices.DeleteFunc(slices.Clone(errs), func(err error) bool { return errors.Is(err, policy.ErrForbidden) }); len(allowed) > 0 {
		errs = allowed
	}
	chosen, allFinal := *AsError(errs[0]), true
	for _, err := range errs {
		e := AsError(err)
		if e.Final && !chosen.Final {
			chosen = *e
		}
		allFinal = allFinal && e.Final
	}
	// A secret that one portal refuses is wrong at the others too.
	chosen.Final = allFinal || chosen.Final && errors.Is(chosen.Err, iscsi.ErrAuth)
	return &chosen
}
