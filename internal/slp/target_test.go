package slp

import (
	"fmt"
	"strings"
	"testing"
)

var targetURLs = map[string]string{ // "" is an error
	"service:iscsi:target://192.0.2.1:3261/iqn.a:b":      "192.0.2.1:3261 iqn.a:b ",
	"SERVICE:iSCSI:target://san.example.com/iqn.a:b/id1": "san.example.com:3260 iqn.a:b id1",
	`service:iscsi:target://[2001:db8::1]/iqn.a:\c3\a9`:  "[2001:db8::1]:3260 iqn.a:é ",
	"service:iscsi:target://192.0.2.1":                   "",
	"service:iscsi:target:///iqn.a:b":                    "",
	"service:iscsi:target://192.0.2.1:0/iqn.a:b":         "",
	"service:iscsi:target://2001:db8::1/iqn.a:b":         "",
	"service:iscsi:sms://192.0.2.1/iqn.a:b":              "",
	`service:iscsi:target://192.0.2.1/iqn.a:\1b[2J`:      "",
	`service:iscsi:target://192.0.2.1/iqn.a:\c`:          "",
}

func TestParseTargetURL(t *testing.T) {
	for url, want := range targetURLs {
		got := ""
		u, err := ParseTargetURL(url)
		if err == nil {
			got = fmt.Sprintf("%s %s %s", u.Portal, u.Name, u.Identity)
		}
		if got != want {
			t.Errorf("%s: got %q, %v; want %q", url, got, err, want)
		}
	}
}

func TestEscaping(t *testing.T) {
	if got, want := Equals("a", "x)(b=*\\,\né"), `(a=x\29\28b\3d\2a\5c\2c\0aé)`; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
	if got, want := EscapeScope("a,b+c d"), `a\2cb\2bc d`; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func FuzzTargetURL(f *testing.F) {
	for url := range targetURLs {
		f.Add(url)
	}
	f.Fuzz(func(t *testing.T, s string) {
		if back, err := Unescape(Escape(s)); err != nil || back != s {
			t.Fatalf("escaping gave back %q, %v", back, err)
		}
		u, err := ParseTargetURL(s)
		if err == nil && (u.Portal.Host == "" || u.Portal.Port == 0 || strings.ContainsAny(u.Portal.Host+string(u.Name), "\x00\x1b\r\n ")) {
			t.Fatalf("accepted %+v", u)
		}
	})
}
