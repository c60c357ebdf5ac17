package main

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/iscsiboot/iscsiboot/boot"
	"github.com/iscsiboot/iscsiboot/internal/session"
	"github.com/iscsiboot/iscsiboot/internal/stage"
)

type detachResult struct {
	Detached []sessionJSON `json:"detached"`
}

func runDetach(ctx context.Context, in *invocation) (result, error) {
	which := ""
	if len(in.operands) > 0 {
		which = in.operands[0]
	}
	ended, err := session.Detach(ctx, which, in.config.Log)
	if err != nil {
		return nil, sessionError(err)
	}
	return detachResult{newSessionsJSON(ended)}, nil
}

func (r detachResult) text(w io.Writer) {
	if len(r.Detached) == 0 {
		fmt.Fprintln(w, "iscsiboot has no session")
	}
	for _, s := range r.Detached {
		fmt.Fprintln(w, "ended", s.title())
	}
}

// sessionError takes a name that fits no session for bad usage.
func sessionError(err error) error {
	if errors.Is(err, session.ErrNoMatch) {
		return err
	}
	return &boot.Error{Stage: stage.Kernel, ExitCode: stage.ExitKernel, Err: err}
}
