package lab

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
)

// Need ends the test, naming the Debian package, unless tool is installed.
func Need(t T, tool, debianPackage string) {
	t.Helper()
	check(t, lookTool(tool, debianPackage))
}

func lookTool(tool, debianPackage string) error {
	if _, err := exec.LookPath(tool); err != nil {
		return fmt.Errorf("%s is missing: install the Debian package %s, as `make test` does", tool, debianPackage)
	}
	return nil
}

// Source returns the top of the source tree.
func Source(t T) string {
	t.Helper()
	dir, err := os.Getwd()
	check(t, err)
	for ; dir != "/"; dir = filepath.Dir(dir) {
		if _, err := os.Stat(filepath.Join(dir, "go.mod")); err == nil {
			return dir
		}
	}
	t.Fatalf("lab: run this within the source tree")
	return ""
}

// Binary is [Build] for ./cmd/name and this machine.
func Binary(t T, name string) string {
	t.Helper()
	return Build(t, "", "./cmd/"+name)
}

// AgentFor is [Build] for iscsiboot.
func AgentFor(t T, arch string) string {
	t.Helper()
	return Build(t, arch, "./cmd/iscsiboot")
}

// Build builds any Go program for a GOARCH as a release is built, once per
// process, and returns its path.
func Build(t T, arch, pkg string) string {
	t.Helper()
	mustBeIsolated(t)
	if native(arch) {
		arch = ""
	}
	path, err := once("binary "+arch+" "+pkg, func() (string, error) {
		path := filepath.Join(os.Getenv(binEnv), arch, filepath.Base(pkg))
		_, err := outside(Source(t), "GOARCH="+arch, "scripts/build", "-buildvcs=false", "-o", path, pkg)
		return path, err
	})
	check(t, err)
	return path
}

var (
	onceMu  sync.Mutex
	results = map[string]func() (string, error){}
)

// once returns what the first f given for key returned.
func once(key string, f func() (string, error)) (string, error) {
	onceMu.Lock()
	if results[key] == nil {
		results[key] = sync.OnceValues(f)
	}
	result := results[key]
	onceMu.Unlock()
	return result()
}
