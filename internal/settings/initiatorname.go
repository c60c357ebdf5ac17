package settings

import (
	"errors"
	"fmt"
	"io/fs"
	"strings"

	"github.com/iscsiboot/iscsiboot/internal/settings/textfile"
	"github.com/iscsiboot/iscsiboot/rootpath"
)

// InitiatorFile is where open-iscsi keeps the host's name.
const InitiatorFile = "/etc/iscsi/initiatorname.iscsi"

// InitiatorFiles are the places of that file, with those in the images of initramfs-tools and dracut.
func InitiatorFiles() []string {
	return []string{InitiatorFile, "/etc/initiatorname.iscsi", "/run/initiatorname.iscsi"}
}

// StoredInitiator returns the name in a file like [InitiatorFile], or "" if the
// file is absent or holds none, as Debian's does before its first boot.
func StoredInitiator(path string) (rootpath.Name, error) {
	lines, err := textfile.Read(path, maxFile)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return "", nil
	case errors.Is(err, fs.ErrPermission):
		return "", fmt.Errorf("%w; run as root, or give --initiator", err)
	case err != nil:
		return "", err
	}
	for i, line := range lines {
		// InitiatorAlias takes free text, so other lines are not split.
		if !strings.HasPrefix(strings.ToLower(strings.TrimLeft(line, spaces+`"'`)), "initiatorname") {
			lines[i] = ""
		}
	}
	words, err := splitFile(path, lines)
	if err != nil {
		return "", err
	}
	var found rootpath.Name
	for _, w := range words {
		if !strings.EqualFold(w.key, "InitiatorName") {
			return "", fmt.Errorf("%s: write InitiatorName=NAME, with no space in the name", w.where)
		}
		if w.value == "" {
			continue // as in an image that is yet to be cloned
		}
		name, err := rootpath.ParseName(w.value)
		if err != nil {
			return "", fmt.Errorf("%s: InitiatorName: %w", w.where, err)
		}
		if found != "" && !found.Equal(name) {
			return "", fmt.Errorf("%s: a second InitiatorName; keep either %s or %s", w.where, found, name)
		}
		found = name
	}
	return found, nil
}

func setInitiator(p *parser, v string) error {
	name, err := rootpath.ParseName(v)
	if err != nil {
		return fmt.Errorf("initiator name %q: %w; write a name such as iqn.2026-01.com.example:host", v, err)
	}
	p.s.Initiator, p.s.InitiatorSource = name, p.source
	return nil
}
