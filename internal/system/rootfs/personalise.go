package rootfs

import (
	"cmp"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/iscsiboot/iscsiboot/internal/linux/sysfs"
	"github.com/iscsiboot/iscsiboot/rootpath"
)

// Identity is what tells apart the hosts that share a root. It is the same at every boot.
type Identity struct{ HostName, MachineID string }

// ThisHost keeps a host name that the settings or DHCP have given, and makes
// the rest of the initiator name and the lowest MAC address.
func ThisHost(initiator rootpath.Name) Identity {
	var cards []string
	for _, card := range sysfs.Glob("/sys/class/net/*/device") {
		cards = append(cards, strings.ReplaceAll(sysfs.Text(filepath.Dir(card), "address"), ":", ""))
	}
	slices.Sort(cards)
	mac := cmp.Or(cards...)
	name, _ := os.Hostname()
	if name == "" || name == "(none)" || name == "localhost" {
		name = "host-" + mac
	}
	id := sha256.Sum256([]byte(string(initiator.Fold()) + " " + mac))
	id[6], id[8] = id[6]&0x0f|0x40, id[8]&0x3f|0x80 // a UUID of version 4, as machine-id(5) asks
	return Identity{name, hex.EncodeToString(id[:16])}
}

// personalise changes what a system on shared volumes cannot have in common with
// others, or cannot do. It writes only within dir, wherever the system's links lead.
func (id Identity) personalise(dir string, shared []volume) error {
	etc, err := Resolve(dir, "/etc")
	if err != nil {
		return nil //nolint:nilerr // a system without the directory has none of this
	}
	read := func(name string) string {
		const limit = 1 << 20
		path, err := Resolve(dir, name)
		if info, _ := os.Stat(path); err != nil || info == nil || !info.Mode().IsRegular() || info.Size() > limit {
			return ""
		}
		return sysfs.Read(path)
	}
	write := func(path, text string) error {
		_ = os.Remove(path) // it may be a link
		return os.WriteFile(path, []byte(text), 0o644)
	}
	errs := []error{write(etc+"/hostname", id.HostName+"\n"), write(etc+"/machine-id", id.MachineID+"\n"), unix.Sethostname([]byte(id.HostName))}
	if dbus, err := Resolve(dir, "/var/lib/dbus"); err == nil {
		errs = append(errs, write(dbus+"/machine-id", id.MachineID+"\n"))
	}
	if hosts := read("/etc/hosts"); hosts != "" {
		errs = append(errs, write(etc+"/hosts", hosts+"\n127.0.1.1\t"+id.HostName+"\n"))
	}
	if fstab := read("/etc/fstab"); fstab != "" {
		errs = append(errs, write(etc+"/fstab", readOnlyTable(fstab, shared)))
	}
	return errors.Join(errs...)
}

// readOnlyTable takes the root out of an fstab, with any swap on the shared volumes,
// and makes their other file systems read-only.
func readOnlyTable(fstab string, shared []volume) (table string) {
	const device, mountPoint, fsType = 0, 1, 2
	for line := range strings.Lines(fstab) {
		f := strings.Fields(line)
		if len(f) <= fsType || strings.HasPrefix(f[device], "#") {
			table += line
			continue
		}
		s, err := parseSpec(f[device])
		i := slices.IndexFunc(shared, func(v volume) bool { return err == nil && s.names(v) })
		switch {
		case f[mountPoint] == "/" || i >= 0 && f[fsType] == "swap":
			line = "# The disk is shared: " + line
		case i >= 0:
			options := slices.Concat(f[fsType+1:min(len(f), fsType+2)], []string{"ro"}, shared[i].withoutReplay())
			line = strings.Join(f[:fsType+1], " ") + " " + strings.Join(options, ",") + " 0 0\n"
		}
		table += line
	}
	return table
}
