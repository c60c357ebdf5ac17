package test

import (
	"strconv"
	"strings"
	"testing"

	"github.com/iscsiboot/iscsiboot/internal/lab"
)

// expect checks a command's exit code, and that its output has each of parts.
func expect(t *testing.T, r lab.Result, code int, parts ...string) {
	t.Helper()
	if r.Code != code {
		t.Fatalf("want exit code %d, got %v", code, r)
	}
	contains(t, r.Stdout+r.Stderr, parts...)
}

// oneLine joins the lines of a failure as its JSON does.
var oneLine = strings.NewReplacer("\n  fix: ", "; ", "\n  ", "; ")

func contains(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) && !strings.Contains(oneLine.Replace(text), part) {
			t.Errorf("%q is missing from:\n%s", part, text)
		}
	}
}

func containsOnce(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if n := strings.Count(text, part); n != 1 {
			t.Errorf("%q occurs %d times, want once, in:\n%s", part, n, text)
		}
	}
}

func expectAbsent(t *testing.T, text, part string) {
	t.Helper()
	if strings.Contains(text, part) {
		t.Errorf("%q should not be in:\n%s", part, text)
	}
}

func equalText(t *testing.T, got, want string) {
	t.Helper()
	if got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}

func expectPackets(t *testing.T, s *lab.Segment, filter string, want bool) {
	t.Helper()
	if got := s.Packets(filter); len(got) > 0 != want {
		t.Errorf("packets that match %s: %q", filter, got)
	}
}

// awaitInGuest repeats a shell condition in the guest, for a minute at most.
func awaitInGuest(g *lab.Guest, condition string) {
	g.Must("for _ in $(seq 200); do " + condition + " && exit; sleep 0.3; done; exit 1")
}

// awaitLog waits until the guest's kernel log has text n times.
func awaitLog(g *lab.Guest, text string, n int) {
	g.Must("for i in $(seq 300); do [ $(dmesg | grep -c '" + text + "') -ge " + strconv.Itoa(n) + " ] && exit; sleep 0.2; done; dmesg | tail -20; exit 1")
}
