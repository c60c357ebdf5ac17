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

// Binary builds ./cmd/name as a release does, and returns its path. Each
// command is built once per process.
func Binary(t T, name string) string {
	t.Helper()
	mustBeIsolated(t)
	path, err := once("binary "+name, func() (string, error) {
		path := filepath.Join(os.Getenv(binEnv), filepath.Base(name))
		_, err := outside(Source(t), "scripts/build", "-buildvcs=false", "-o", path, filepath.Join(Source(t), "cmd", name))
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
