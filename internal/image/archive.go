package image

import (
	"bytes"
	"maps"
	"path"
	"slices"

	"github.com/u-root/u-root/pkg/cpio"
	"golang.org/x/sys/unix"
)

type file struct {
	data []byte
	mode uint64
}

// archive returns a cpio archive that is in order of name, owned by root and dated 1970.
func archive(files map[string]file) ([]byte, error) {
	records := map[string]cpio.Record{
		// The kernel opens the console for init, and Go opens /dev/null if that fails.
		"dev/console": cpio.CharDev("dev/console", 0o600, 5, 1),
		"dev/null":    cpio.CharDev("dev/null", 0o666, 1, 3),
	}
	if _, ok := files["init"]; ok {
		records["bin/iscsiboot"] = cpio.Symlink("bin/iscsiboot", "../init")
	}
	for name, f := range files {
		records[name] = cpio.StaticRecord(f.data, cpio.Info{Name: name, Mode: unix.S_IFREG | f.mode})
	}
	for _, name := range slices.Collect(maps.Keys(records)) {
		for dir := path.Dir(name); dir != "."; dir = path.Dir(dir) {
			records[dir] = cpio.Directory(dir, 0o755)
		}
	}
	var out bytes.Buffer
	w := cpio.Newc.Writer(&out)
	for i, name := range slices.Sorted(maps.Keys(records)) {
		r := records[name]
		r.Ino, r.NLink = uint64(i+1), 1
		if err := w.WriteRecord(r); err != nil {
			return nil, err
		}
	}
	err := cpio.WriteTrailer(w)
	return out.Bytes(), err
}
