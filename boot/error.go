package boot

import "github.com/iscsiboot/iscsiboot/internal/stage"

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
}

func (e *Error) Error() string { return e.inner().Error() }

func (e *Error) Unwrap() error { return e.Err }

// Code names the cause, such as "port-closed". docs/troubleshooting.md lists the codes, which stay.
func (e *Error) Code() string { return string(e.inner().Cause().Code) }

// Lines lays the failure out for a console: the cause, the fix, and then the details.
func (e *Error) Lines() []string { return e.inner().Lines() }

func (e *Error) inner() *stage.Error {
	return &stage.Error{Stage: e.Stage, ExitCode: e.ExitCode, Err: e.Err}
}

// public turns the error of a stage, if there is one, into an [*Error].
func public(err error) error {
	if err == nil {
		return nil
	}
	e := stage.AsError(err)
	return &Error{e.Stage, e.ExitCode, e.Err}
}
