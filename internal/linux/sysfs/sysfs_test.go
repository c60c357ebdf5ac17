package sysfs

import (
	"os"
	"strings"
	"testing"
)

func TestText(t *testing.T) {
	dir, long := t.TempDir(), strings.Repeat("0123456789", 1000)
	for content, want := range map[string]string{"": "", "LOGGED_IN\n": "LOGGED_IN", "(null)\n": "", long + "\n": long} {
		if err := os.WriteFile(dir+"/value", []byte(content), 0o600); err != nil {
			t.Fatal(err)
		}
		if got := Text(dir, "value"); got != want {
			t.Errorf("%.20q reads as %d bytes, %.20q", content, len(got), got)
		}
	}
	if got := Text(dir, "absent") + Read(dir); got != "" {
		t.Errorf("what cannot be read gave %q", got)
	}
}
