package shutdown

import "testing"

func TestWaitsAsRoot(t *testing.T) {
	for status, want := range map[string]bool{
		"Name:\tpoweroff\nState:\tD (disk sleep)\nUid:\t0\t0\t0\t0\nNSpid:\t812\n":        true,
		"Name:\tpoweroff\nState:\tD (disk sleep)\nUid:\t0\t0\t0\t0\n":                     true, // a kernel without namespaces
		"Name:\tpoweroff\nState:\tS (sleeping)\nUid:\t0\t0\t0\t0\nNSpid:\t812\n":          false,
		"Name:\tpoweroff\nState:\tD (disk sleep)\nUid:\t1000\t0\t0\t0\nNSpid:\t812\n":     false, // a link to a set-user-ID program
		"Name:\tpoweroff\nState:\tD (disk sleep)\nUid:\t0\t0\t0\t0\nNSpid:\t812\t7\n":     false, // in a container
		"Name:\t\\nUid:\t0\t0\nState:\tD (disk sleep)\nUid:\t99\t99\t99\t99\nNSpid:\t8\n": false, // the kernel escapes a name's newline
		"": false,
	} {
		if name, got := waitsAsRoot(status); got != want || got && name != PowerOff {
			t.Errorf("%q: %q, %t", status, name, got)
		}
	}
}
