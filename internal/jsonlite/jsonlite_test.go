package jsonlite

import (
	"encoding/json"
	"net/netip"
	"reflect"
	"strings"
	"testing"
)

type inner struct {
	Port uint16 `json:"port"`
}

type sample struct {
	inner
	Text    string       `json:"text,omitempty"`
	Hidden  string       `json:"-"`
	Number  int64        `json:"number"`
	Flag    bool         `json:"flag,omitempty"`
	Bytes   []byte       `json:"bytes"`
	Prefix  netip.Prefix `json:"prefix,omitempty"`
	List    []inner      `json:"list,omitempty"`
	Next    *sample
	private int
}

func TestSameBytesAsEncodingJSON(t *testing.T) {
	for _, v := range []any{
		sample{}, []string{}, []string(nil), map[string]int64{"b": -1, "a": 2}, uint64(1 << 63),
		sample{inner{3260}, `"é\`, "secret", -5, true, []byte{1, 2}, netip.MustParsePrefix("192.0.2.1/24"), []inner{{1}, {2}}, &sample{}, 1},
	} {
		want, _ := json.Marshal(v)
		if got, err := Marshal(v); err != nil || string(got) != string(want) {
			t.Errorf("got  %s, %v\nwant %s", got, err, want)
		}
	}
}

func TestUnknownKeysAndDamage(t *testing.T) {
	var s sample
	if err := Unmarshal([]byte(` {"new": {"a": [1.5, "}", null]}, "port": 1} `), &s); err != nil || s.Port != 1 {
		t.Errorf("%+v, %v", s, err)
	}
	for _, bad := range []string{"", `{"port":1`, `{"port":65536}`, `{"port":"1"}`, `{"list":{}}`, `{}x`, `{"new":` + strings.Repeat("[", 99)} {
		if Unmarshal([]byte(bad), &s) == nil {
			t.Errorf("%q was accepted", bad)
		}
	}
}

func FuzzAgainstEncodingJSON(f *testing.F) {
	f.Add("a\x00\n\u2028\"\U0001F600\xff", int64(-1))
	f.Add(`{"Next":{"list":[{"port":1}]},"bytes":"AQ=="}`, int64(0))
	f.Fuzz(func(t *testing.T, text string, n int64) {
		_ = Unmarshal([]byte(text), new(sample)) // must not panic
		data, err := Marshal(sample{Text: text, Number: n, Bytes: []byte(text), Next: &sample{List: []inner{{uint16(n)}}}})
		var ours, theirs sample
		if err != nil || Unmarshal(data, &ours) != nil || json.Unmarshal(data, &theirs) != nil ||
			!reflect.DeepEqual(ours, theirs) || ours.Text != string([]rune(text)) || ours.Number != n {
			t.Fatalf("%s reads as %+v and %+v (%v)", data, ours, theirs, err)
		}
	})
}
