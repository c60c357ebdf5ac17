package main

import (
	"context"
	"fmt"
	"io"

	"github.com/iscsiboot/iscsiboot/internal/progress"
	"github.com/iscsiboot/iscsiboot/internal/session"
)

type acceptResult struct {
	Sessions []sessionJSON `json:"sessions"`
}

func runAccept(ctx context.Context, in *invocation) (result, error) {
	accepted, err := session.Accept(ctx, in.operands[0])
	if err != nil {
		return nil, sessionError(err)
	}
	return acceptResult{newSessionsJSON(accepted)}, nil
}

func (r acceptResult) text(w io.Writer) {
	for _, s := range r.Sessions {
		switch {
		case s.State == "LOGGED_IN":
			fmt.Fprintf(w, "%s: I/O has resumed\n", s.title())
		case s.Supervisor == "none":
			fmt.Fprintf(w, "%s: accepted; it has no supervisor, so run iscsiboot attach again\n", s.title())
		default:
			fmt.Fprintf(w, "%s: accepted, but it is still down: %s\n", s.title(), progress.Plain(s.Problem))
		}
	}
}

type failResult struct {
	Failed []string `json:"failed"`
}

func runFail(ctx context.Context, in *invocation) (result, error) {
	devices, err := session.Fail(ctx, in.operands[0])
	if err != nil {
		return nil, sessionError(err)
	}
	return failResult{append([]string{}, devices...)}, nil
}

func (r failResult) text(w io.Writer) {
	for _, device := range r.Failed {
		fmt.Fprintf(w, "%s: its waiting I/O has failed, and the device is gone\n", device)
	}
}
