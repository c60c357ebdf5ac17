package sa

import (
	"reflect"
	"strings"
	"testing"

	"github.com/iscsiboot/iscsiboot/internal/settings/textfile"
)

const (
	url   = "service:iscsi:target://192.0.2.1/iqn.a:t"
	first = url + ",en,65535\n"
)

func parse(text string, scopes ...string) (File, error) {
	lines, err := textfile.Lines([]byte(text))
	if err != nil {
		return File{}, err
	}
	return parseFile("f", lines, scopes)
}

var spellings = []string{
	first + "scopes=DEFAULT\nboot-list=iqn.a:h,iqn.a:i\nalias=Disk #1\niscsi-name=iqn.a:t\n",
	"\ufeff# note\r\n\r\n" + url + "\r\n; note\r\nboot-list=iqn.a:h,iqn.a:i,\r\nalias=Disk #1",
	"  " + url + " , EN ,\t65535 # note\n\tBoot-List\t= iqn.a:h , iqn.a:i ; note\nALIAS = Disk #1  \n",
	first + `boot-list="iqn.a:h,iqn.a:i"` + "\nalias='Disk #1'\n",
	first + `boot-list="iqn.a:h", 'iqn.a:i' # note` + "\nalias=Disk \\231\n",
	url + ",en,65535,service:iscsi:target\nboot-list=iqn.a:h\nalias=Disk #1\nboot-list=iqn.a:i\n",
}

func TestFileSpellings(t *testing.T) {
	want := File{Registrations: []Registration{{
		URL: url, Language: "en", Lifetime: 65535, Type: "service:iscsi:target", Scopes: []string{"DEFAULT"},
		Attributes: []Attribute{
			{"boot-list", []string{"iqn.a:h", "iqn.a:i"}}, {"alias", []string{"Disk #1"}}, {"iscsi-name", []string{"iqn.a:t"}},
		},
	}}}
	// What --check prints reads back the same.
	for _, text := range append([]string{want.Registrations[0].String()}, spellings...) {
		if got, err := parse(text); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%q: got %+v, %v", text, got, err)
		}
	}
}

var faults = map[string]string{
	"boot-list=a\n":                           `f:1: "boot-list=a" belongs to no registration`,
	first + "\n#" + first + "boot-list=a\n":   `f:4: "boot-list=a" belongs to no registration`,
	url + ",en,0":                             `f:1: lifetime "0"`,
	url + ",65535":                            `f:1: language "65535"`,
	url + ",en,1,a,b":                         "f:1: a registration starts with",
	url + " en 65535":                         "f:1: a URL has no spaces",
	url + ";en;65535":                         `f:1: the target name contains ";"`,
	"service:iscsi:target://192.0.2.1,en,1":   "f:1: a target's URL has the form",
	"service:iscsi:target://192.0.2.1:x/t":    "a port is a number",
	first + first:                             "f:2: this URL is already registered on line 1",
	first + "iscsi-name=iqn.a:u":              `f:2: iscsi-name "iqn.a:u": it must equal the name in the URL`,
	first + "boot-list=iqn.a:h iqn.a:i":       "put commas between names",
	first + "boot-list=iqn.a:h;iqn.a:i":       "put commas between names",
	first + "boot-list=*":                     "write any for every host",
	first + `boot-list="iqn.a:h`:              "f:2: boot-list",
	first + "boot-list=":                      "f:2: boot-list has no value",
	first + "boot-list: iqn.a:h":              "is not of the form NAME=VALUE",
	first + "boot-list=iqn.a:h,\n  iqn.a:i\n": `f:3: "iqn.a:i" is not of the form NAME=VALUE`,
	first + `alias=C:\disk`:                   "a backslash must be followed",
	first + "(a=b)":                           "cannot be the name of an attribute",
	first + "scopes=other":                    `f:2: scopes "other": this agent serves only DEFAULT,rack`,
}

func TestFileErrors(t *testing.T) {
	for text, want := range faults {
		if _, err := parse(text, "DEFAULT", "rack"); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
}

func TestFileWarnings(t *testing.T) {
	for text, want := range map[string]string{
		"# nothing":                      "f: there is no registration",
		first + "boot_list=iqn.a:h":      `f:2: "boot_list" is not an attribute`,
		url + ",de,1":                    "f:1: initiators ask in language en",
		"service:iscsi://192.0.2.1/iqn.": "f:1: initiators look for type service:iscsi:target",
	} {
		if got, err := parse(text); err != nil || len(got.Warnings) != 1 || !strings.HasPrefix(got.Warnings[0], want) {
			t.Errorf("%q: got %q, %v; want %q", text, got.Warnings, err, want)
		}
	}
}

func FuzzParseFile(f *testing.F) {
	for _, text := range spellings {
		f.Add(text)
	}
	for text := range faults {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		file, err := parse(text)
		if err != nil {
			return
		}
		NewAgent(file.Registrations, nil)
		for _, r := range file.Registrations {
			if r.URL == "" || r.Lifetime == 0 || len(r.Scopes) == 0 {
				t.Fatalf("accepted %+v", r)
			}
		}
	})
}
