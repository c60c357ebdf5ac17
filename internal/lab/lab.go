// Package lab builds private networks with real servers and QEMU guests on
// them, for the tests, the demo and benchmarks. docs/testing.md is the guide.
//
// Nothing here returns an error: a fault in the lab ends the test through
// T.Fatalf, and everything is torn down through T.Cleanup. Labs share nothing,
// so tests may run in parallel.
package lab

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"
	"unicode"
)

// patience bounds every wait. It only has to tell a hang from a loaded machine.
const patience = 8 * time.Minute

// T is the part of testing.TB that the lab needs.
type T interface {
	Helper()
	Name() string
	Logf(format string, args ...any)
	Fatalf(format string, args ...any)
	Cleanup(func())
	Failed() bool
}

// A Lab is a set of network segments, the hosts and guests on them, and a
// directory for their files.
type Lab struct {
	// Dir holds disks, logs and packet captures. It is kept if the test fails
	// or ISCSIBOOT_LAB_KEEP is set.
	Dir string
	// Net is the default segment, 192.0.2.0/24 and 2001:db8::/64.
	Net *Segment

	t      T
	fabric *Host // holds the bridges

	mu       sync.Mutex
	counts   map[string]int
	segments []*Segment
	local    *Host
}

// New makes a lab with one segment. The program must run under Main.
func New(t T) *Lab {
	t.Helper()
	mustBeIsolated(t)
	dir, err := os.MkdirTemp("", "lab-"+fileName(t.Name())+"-")
	check(t, err)
	t.Cleanup(func() {
		if t.Failed() || os.Getenv("ISCSIBOOT_LAB_KEEP") != "" {
			t.Logf("lab: logs and packet captures are kept in %s", dir)
			return
		}
		check(t, os.RemoveAll(dir))
	})
	l := &Lab{Dir: dir, t: t, counts: map[string]int{}}
	l.fabric = l.Host("fabric")
	// The fabric is a wire: it neither speaks nor filters.
	l.fabric.Must("sh", "-c", `for key in ipv6/conf/default/disable_ipv6=1 bridge/bridge-nf-call-iptables=0 bridge/bridge-nf-call-ip6tables=0; do
		file=/proc/sys/net/${key%=*}; [ ! -e $file ] || echo ${key#*=} >$file; done`)
	l.Net = l.Segment("192.0.2.0/24", "2001:db8::/64")
	return l
}

// NeedsGuest ends a test under -short, which make quick passes. Whatever starts a
// guest calls it, and so may a test that builds much before that.
func NeedsGuest(t T) {
	if test, ok := t.(testing.TB); ok && testing.Short() {
		test.SkipNow()
	}
}

// File writes a new file in the lab's directory and returns its path.
func (l *Lab) File(name, content string) string {
	l.t.Helper()
	path := l.newPath(name)
	check(l.t, os.WriteFile(path, []byte(content), 0o600))
	return path
}

// Disk makes a sparse file of size bytes to back a LUN, and returns its path.
func (l *Lab) Disk(size int64) string {
	l.t.Helper()
	path := l.File("disk.img", "")
	check(l.t, os.Truncate(path, size))
	return path
}

// next counts from 1, separately for each key.
func (l *Lab) next(key string) int {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.counts[key]++
	return l.counts[key]
}

// newPath returns an unused path in the lab's directory: a.log, then a-2.log.
func (l *Lab) newPath(name string) string {
	if n := l.next("file " + name); n > 1 {
		ext := filepath.Ext(name)
		name = fmt.Sprintf("%s-%d%s", strings.TrimSuffix(name, ext), n, ext)
	}
	return filepath.Join(l.Dir, name)
}

// fileName makes s safe in a path, a shell word and a QEMU option.
func fileName(s string) string {
	s = strings.Map(func(r rune) rune {
		if r < unicode.MaxASCII && (unicode.IsLetter(r) || unicode.IsDigit(r)) {
			return r
		}
		return '-'
	}, s)
	return s[:min(len(s), 48)]
}

func check(t T, err error) {
	t.Helper()
	if err != nil {
		t.Fatalf("lab: %v", err)
	}
}
