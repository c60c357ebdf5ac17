package test

import (
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/iscsiboot/iscsiboot/internal/lab"
)

// TestManualNamesWhatExists checks the manual's links, and the tests that it cites.
func TestManualNamesWhatExists(t *testing.T) {
	root := lab.Source(t)
	pages := map[string]string{}
	var tests strings.Builder
	err := filepath.WalkDir(root, func(path string, _ fs.DirEntry, err error) error {
		if err != nil || !strings.HasSuffix(path, ".md") && !strings.HasSuffix(path, "_test.go") {
			return err
		}
		text, err := os.ReadFile(path)
		if strings.HasSuffix(path, ".md") {
			pages[path] = string(text)
		} else {
			tests.Write(text)
		}
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
	readme := pages[filepath.Join(root, "README.md")]
	for path, text := range pages {
		if name, _ := filepath.Rel(root, path); filepath.Dir(name) == "docs" && !strings.Contains(readme, "("+name+")") {
			t.Errorf("the README does not list %s", name)
		}
		for _, m := range regexp.MustCompile("`(Test[A-Z]\\w+)`").FindAllStringSubmatch(text, -1) {
			if !strings.Contains(tests.String(), "func "+m[1]+"(") {
				t.Errorf("%s cites %s, which does not exist", path, m[1])
			}
		}
		for _, m := range regexp.MustCompile(`\]\(([^)#:]+)(?:#([\w-]+))?\)`).FindAllStringSubmatch(text, -1) {
			target := filepath.Join(filepath.Dir(path), m[1])
			heading := regexp.MustCompile("(?mi)^#+ `?" + strings.ReplaceAll(m[2], "-", "[- ]"))
			if _, err := os.Stat(target); err != nil || m[2] != "" && !heading.MatchString(strings.ReplaceAll(pages[target], "'", "")) {
				t.Errorf("%s links to %s, which does not exist", path, m[0])
			}
		}
	}
}
