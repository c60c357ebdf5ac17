package boot

import (
	"errors"
	"fmt"
	"slices"

	"github.com/iscsiboot/iscsiboot/internal/iscsi"
	"github.com/iscsiboot/iscsiboot/internal/policy"
	"github.com/iscsiboot/iscsiboot/internal/progress"
)

// The stages, as errors, progress lines and timings name them.
const (
	stageSettings  = "settings"
	stageNetwork   = "network"
	stageDiscovery = "discovery"
	stageLogin     = "login"
	stageKernel    = "kernel"
	stageDisk      = "disk"
)

// The exit codes of iscsiboot.
const (
	exitOther    = 1
	exitSettings = 2
	exitNetwork  = 3
	exitNoTarget = 4
	exitLogin    = 5
	exitAuth     = 6
	exitKernel   = 7
)

// Error is a failure of the pipeline. Its text names the stage, the cause, the
// values in use and what to try, and holds no secret or control character.
type Error struct {
	// Stage is settings, network, discovery, login, kernel or disk.
	Stage string
	// ExitCode is what iscsiboot exits with: 2 bad setting or root path,
	// 3 no link or lease, 4 no target found, 5 target unreachable or login
	// refused, 6 authentication failed or forbidden, 7 kernel or LUN problem,
	// 1 anything else.
	ExitCode int
	Err      error

	// final marks a failure that trying again cannot mend.
	final bool
}

func (e *Error) Error() string { return e.Stage + ": " + progress.Plain(e.Err.Error()) }

func (e *Error) Unwrap() error { return e.Err }

// passing makes an error that is worth another try.
func passing(stage string, code int, format string, args ...any) *Error {
	return &Error{Stage: stage, ExitCode: code, Err: fmt.Errorf(format, args...)}
}

// final makes an error that ends the run.
func final(stage string, code int, format string, args ...any) *Error {
	e := passing(stage, code, format, args...)
	e.final = true
	return e
}

func asError(err error) *Error {
	var e *Error
	if !errors.As(err, &e) {
		e = final(stageKernel, exitOther, "%w", err)
	}
	return e
}

// summarise picks the error to report when every alternative failed: that of
// the first, unless another got as far as being refused. The whole is worth
// another try if any part is.
func summarise(errs []error) *Error {
	// What the policy passed over is news only if there was nothing else.
	if allowed := slices.DeleteFunc(slices.Clone(errs), func(err error) bool { return errors.Is(err, policy.ErrForbidden) }); len(allowed) > 0 {
		errs = allowed
	}
	chosen, allFinal := *asError(errs[0]), true
	for _, err := range errs {
		e := asError(err)
		if e.final && !chosen.final {
			chosen = *e
		}
		allFinal = allFinal && e.final
	}
	// A secret that one portal refuses is wrong at the others too.
	chosen.final = allFinal || chosen.final && errors.Is(chosen.Err, iscsi.ErrAuth)
	return &chosen
}
