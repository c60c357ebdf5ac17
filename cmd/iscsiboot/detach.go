package main

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/iscsiboot/iscsiboot/boot"
	"github.com/iscsiboot/iscsiboot/internal/sessions"
)

type detachResult struct {
	Detached []sessionJSON `json:"detached"`
}

func runDetach(ctx context.Context, in *invocation) (result, error) {
	which := ""
	if len(in.operands) > 0 {
		which = in.operands[0]
	}
	ended, err := sessions.Detach(ctx, which, in.config.Log)
	if errors.Is(err, sessions.ErrNoMatch) {
		return nil, err
	} else if err != nil {
		return nil, &boot.Error{Stage: "kernel", ExitCode: exitKernel, Err: err}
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
