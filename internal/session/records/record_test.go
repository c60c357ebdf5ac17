package records

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"
)

// An old image leaves records for a new package to read.
func TestFirstFormatOpensWhole(t *testing.T) {
	const first = `{"session":1,"target":"iqn.2026-01.com.example:root","portal":"192.0.2.1:3260","multipath":true,"hidden":false,` +
		`"request":"r","initiator":"iqn.2026-01.com.example:host","initiator_source":"flag",` +
		`"candidates":[{"path":"iscsi:192.0.2.1:::1:iqn.2026-01.com.example:root","source":"dhcp"}],` +
		`"supervisor":"127@471","iscsid":9,"reconnects":3,"problem":"p"}`
	file := filepath.Join(t.TempDir(), "path-1.json")
	if err := os.WriteFile(file, []byte(first), 0o644); err != nil {
		t.Fatal(err)
	}
	got, err := Open(file)
	if err != nil {
		t.Fatal(err)
	}
	want := &Record{Session: 1, Target: "iqn.2026-01.com.example:root", Portal: "192.0.2.1:3260", Multipath: true, Request: "r",
		Initiator: "iqn.2026-01.com.example:host", InitiatorSource: "flag", Supervisor: "127@471", Iscsid: 9, Reconnects: 3, Problem: "p",
		Candidates: []Candidate{{"iscsi:192.0.2.1:::1:iqn.2026-01.com.example:root", "dhcp"}}}
	if diff := cmp.Diff(want, got, cmpopts.IgnoreUnexported(Record{})); diff != "" {
		t.Error(diff)
	}
	if err := got.Save(); err != nil {
		t.Fatal(err)
	}
	if again, err := os.ReadFile(file); err != nil || string(again) != first {
		t.Errorf("saved again as %s (%v)", again, err)
	}
}
