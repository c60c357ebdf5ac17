package uplink

import (
	"context"
	"fmt"
	"os"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/iscsiboot/iscsiboot/internal/lab"
	"github.com/iscsiboot/iscsiboot/internal/linux/rundir"
)

const (
	patience     = 30 * time.Second
	rootPath     = "iscsi:node1:placeholder12@192.0.2.1::::iqn.2026-01.com.example:root"
	withRootPath = "dhcp-option=17," + rootPath
	// childEnv makes the test binary run one of children instead of the tests.
	childEnv = "UPLINK_TEST_CHILD"
)

func TestMain(m *testing.M) { lab.Main(testsOrChild{m}) }

type testsOrChild struct{ *testing.M }

func (m testsOrChild) Run() int {
	role := os.Getenv(childEnv)
	if role == "" {
		return m.M.Run()
	}
	if err := child(role); err != nil {
		fmt.Println(err)
		return 1
	}
	return 0
}

// child does what needs a process of its own: giving up root, or reading
// resolv.conf, which package net caches.
func child(role string) error {
	if role == "nobody" {
		if err := syscall.Setuid(65534); err != nil {
			return err
		}
	}
	set, err := Start(context.Background(), Config{NeedOptions: true, Log: func(verbose bool, line string) {
		fmt.Printf("verbose=%t %s\n", verbose, line)
	}})
	if err != nil {
		return err
	}
	defer set.Close()
	var up []Uplink
	if !eventually(func() bool {
		up, _ = set.Current()
		return len(up) > 0 && (role != "nobody" || strings.Count(set.Pending(), "root is needed") == 2)
	}) {
		return fmt.Errorf("still pending: %s", set.Pending())
	}
	fmt.Printf("up: %d %s %s\npending: %s\n", len(up), up[0].Name, up[0].Addrs, set.Pending())
	if role == "nobody" {
		return nil
	}
	addrs, err := set.Resolver().LookupNetIP(context.Background(), "ip4", role)
	fmt.Println("found:", addrs)
	return err
}

func runChild(t *testing.T, host *lab.Host, role string) string {
	t.Helper()
	self, err := os.Executable()
	if err != nil {
		t.Fatal(err)
	}
	return host.Must("env", childEnv+"="+role, self)
}

// rig is a Set under test on the lab's local host, whose /etc and /run are
// private to the test binary.
type rig struct {
	*Set
	t    *testing.T
	lab  *lab.Lab
	host *lab.Host

	linesMu sync.Mutex
	lines   []string // all but the verbose ones
}

// newRig gives the host an interface for each of addrs; "" has no address.
func newRig(t *testing.T, addrs ...string) *rig {
	t.Helper()
	l := lab.New(t)
	r := &rig{t: t, lab: l, host: l.Local(addrs...)}
	r.host.Must("rm", "-rf", rundir.Path, resolvConf)
	return r
}

func (r *rig) dnsmasq(addr string, config ...string) *lab.Process {
	return r.lab.Host("server-"+addr, addr).Dnsmasq(config...)
}

// fixed is the dnsmasq line that leases addr and no other.
func fixed(addr string) string { return fmt.Sprintf("dhcp-range=%s,%[1]s,1h", addr) }

func (r *rig) start(cfg Config) {
	r.t.Helper()
	cfg.Log = func(verbose bool, line string) {
		r.t.Log(line)
		if strings.Contains(line, "placeholder12") {
			r.t.Errorf("the secret was logged")
		}
		r.linesMu.Lock()
		defer r.linesMu.Unlock()
		if !verbose {
			r.lines = append(r.lines, line)
		}
	}
	var err error
	if r.Set, err = Start(context.Background(), cfg); err != nil {
		r.t.Fatal(err)
	}
	r.t.Cleanup(r.Close)
}

func (r *rig) said() []string {
	r.linesMu.Lock()
	defer r.linesMu.Unlock()
	return slices.Clone(r.lines)
}

// await waits, on the Set's own channel alone, until ok accepts the uplinks.
func (r *rig) await(ok func([]Uplink) bool) []Uplink {
	r.t.Helper()
	timeout := time.After(patience)
	for {
		up, changed := r.Current()
		if ok(up) {
			return up
		}
		select {
		case <-changed:
		case <-timeout:
			r.t.Fatalf("uplinks are still %v; pending: %s", up, r.Pending())
		}
	}
}

// awaitNames waits until exactly these interfaces are up.
func (r *rig) awaitNames(names ...string) []Uplink {
	r.t.Helper()
	return r.await(func(up []Uplink) bool {
		return slices.EqualFunc(up, names, func(u Uplink, name string) bool { return u.Name == name })
	})
}

func (r *rig) awaitRootPath(path string) Uplink {
	r.t.Helper()
	return r.await(func(up []Uplink) bool { return len(up) == 1 && up[0].Lease != nil && up[0].Lease.RootPath == path })[0]
}

func (r *rig) awaitPending(text string) {
	r.t.Helper()
	if !eventually(func() bool { return strings.Contains(r.Pending(), text) }) {
		r.t.Fatalf("Pending() = %q, want it to contain %q", r.Pending(), text)
	}
}

// ip runs ip(8) and returns its output with single spaces, lines joined by "; ".
func (r *rig) ip(args string) string {
	r.t.Helper()
	var lines []string
	for line := range strings.Lines(r.host.Must(append([]string{"ip"}, strings.Fields(args)...)...)) {
		lines = append(lines, strings.Join(strings.Fields(line), " "))
	}
	return strings.Join(lines, "; ")
}

func eventually(ok func() bool) bool {
	for start := time.Now(); !ok(); time.Sleep(5 * time.Millisecond) {
		if time.Since(start) > patience {
			return false
		}
	}
	return true
}

func equal[T any](t *testing.T, what string, got T, want string) {
	t.Helper()
	if text := fmt.Sprint(got); text != want {
		t.Errorf("%s:\n got %s\nwant %s", what, text, want)
	}
}

func contains(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Errorf("%q is missing from:\n%s", part, text)
		}
	}
}

func lacks(t *testing.T, text, part string) {
	t.Helper()
	if strings.Contains(text, part) {
		t.Errorf("%q should not be in:\n%s", part, text)
	}
}
