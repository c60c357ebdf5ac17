package progress

import "testing"

func TestLinesArePlainText(t *testing.T) {
	for in, want := range map[string]string{
		`say "é" \5c`:      `say "é" \5c`,
		"a\nlogin: forged": `a\nlogin: forged`,
		"\x1b[2J\x00":      `\x1b[2J\x00`,
		"\xff\u009b\u202e": `\xff\u009b\u202e`,
	} {
		var got string
		Log(func(_ bool, line string) { got = line }).Infof("%s", in)
		if got != want {
			t.Errorf("%q logged as %s, want %s", in, got, want)
		}
	}
}
