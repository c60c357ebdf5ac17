package main

import (
	"context"
	"fmt"
	"io"
	"runtime"
	"runtime/debug"
)

// version is set by the linker in a build by make.
var version string

type versionResult struct {
	Version string `json:"version"`
	Go      string `json:"go"`
	Arch    string `json:"arch"`
}

func runVersion(context.Context, *invocation) (result, error) {
	out := versionResult{version, runtime.Version(), runtime.GOARCH}
	// The go command derives a module version from the revision.
	if info, ok := debug.ReadBuildInfo(); ok && out.Version == "" {
		out.Version = info.Main.Version
		// In u-root's busybox, this module may be a dependency of another.
		for _, module := range info.Deps {
			if module.Path == "github.com/iscsiboot/iscsiboot" {
				out.Version = module.Version
			}
		}
	}
	if out.Version == "" {
		out.Version = "(devel)"
	}
	return out, nil
}

func (r versionResult) text(w io.Writer) {
	fmt.Fprintf(w, "iscsiboot %s (%s, %s)\n", r.Version, r.Go, r.Arch)
}
