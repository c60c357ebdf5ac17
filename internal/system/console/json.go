package console

import (
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/iscsiboot/iscsiboot/boot"
	"github.com/iscsiboot/iscsiboot/internal/progress"
	"github.com/iscsiboot/iscsiboot/internal/stage"
)

// FailureJSON is what a command prints of a failure with --json.
type FailureJSON struct {
	Error struct {
		Stage   string `json:"stage"`
		Message string `json:"message"`
		Code    string `json:"code"`
	} `json:"error"`
}

// Conclude writes the failure of a command for a person, and returns it for a program, with the
// exit code. An error of no stage is one of usage.
func Conclude(w io.Writer, program string, err error) (out FailureJSON, code int) {
	failure := &boot.Error{Stage: stage.Usage, ExitCode: stage.ExitSettings, Err: err}
	errors.As(err, &failure)
	fmt.Fprintf(w, "%s: %s\n", program, strings.Join(failure.Lines(), "\n"))
	out.Error.Stage, out.Error.Message, out.Error.Code = failure.Stage, progress.Plain(failure.Err.Error()), failure.Code()
	return out, failure.ExitCode
}
