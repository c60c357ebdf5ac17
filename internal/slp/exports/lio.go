package exports

import (
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"path"
	"slices"
	"strconv"
	"strings"
	"syscall"
)

// LIOPath is where the kernel's target keeps its iSCSI configuration.
const LIOPath = "/sys/kernel/config/target/iscsi"

// LIO reads the tree at [LIOPath].
func LIO(config fs.FS) ([]Export, error) {
	if _, err := fs.Stat(config, "."); err != nil {
		return nil, fmt.Errorf("%s: %w; LIO makes it when its first iSCSI target is set up", LIOPath, errors.Unwrap(err))
	}
	c := configfs{FS: config}
	var exports []Export
	for _, target := range c.list(".", "") {
		for _, group := range c.list(target, "tpgt_") {
			if e := c.export(target, group); len(e.Access) > 0 && len(e.Portals) > 0 {
				exports = append(exports, e)
			}
		}
	}
	if c.err != nil {
		return nil, fmt.Errorf("in %s: %w", LIOPath, c.err)
	}
	return exports, nil
}

// configfs keeps the first error. What is removed while it is read is just absent.
type configfs struct {
	fs.FS
	err error
}

func (c *configfs) check(err error) {
	if c.err == nil && !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, syscall.ENODEV) {
		c.err = err
	}
}

// list returns the names of the directories in dir that start with prefix.
func (c *configfs) list(dir, prefix string) (names []string) {
	entries, err := fs.ReadDir(c.FS, dir)
	c.check(err)
	for _, entry := range entries {
		if entry.IsDir() && strings.HasPrefix(entry.Name(), prefix) {
			names = append(names, entry.Name())
		}
	}
	return names
}

func (c *configfs) read(dir, name string) string {
	data, err := fs.ReadFile(c.FS, path.Join(dir, name))
	c.check(err)
	return strings.TrimSpace(string(data))
}

func (c *configfs) export(target, group string) Export {
	dir := path.Join(target, group)
	tag, err := strconv.ParseUint(strings.TrimPrefix(group, "tpgt_"), 10, 16)
	if err != nil || c.read(dir, "enable") != "1" || len(c.list(dir+"/lun", "lun_")) == 0 {
		return Export{}
	}
	e := Export{Target: target, Group: uint16(tag)}
	if alias := c.read(dir, "param/TargetAlias"); alias != "LIO Target" { // the default
		e.Alias = alias
	}
	for _, name := range c.list(dir+"/np", "") {
		portal, err := netip.ParseAddrPort(name)
		if err != nil {
			continue
		}
		e.Portals = append(e.Portals, portal)
		if portal.Addr() == netip.IPv6Unspecified() { // LIO takes IPv4 there too
			e.Portals = append(e.Portals, netip.AddrPortFrom(netip.IPv4Unspecified(), portal.Port()))
		}
	}
	slices.SortFunc(e.Portals, netip.AddrPort.Compare)
	e.Portals = slices.Compact(e.Portals)

	chap := c.read(dir, "attrib/authentication") == "1"
	for _, name := range c.list(dir+"/acls", "") {
		acl := path.Join(dir, "acls", name)
		// Since Linux 6.0 an ACL can overrule its group; -1 inherits.
		own := c.read(acl, "attrib/authentication")
		if users, ok := c.users(acl, own == "1" || chap && own != "0"); ok && len(c.list(acl, "lun_")) > 0 {
			e.Access = append(e.Access, Access{Names: []string{name}, Users: users})
		}
	}
	if c.read(dir, "attrib/generate_node_acls") == "1" {
		if users, ok := c.users(dir, chap); ok {
			e.Access = append(e.Access, Access{Users: users})
		}
	}
	return e
}

// users returns the CHAP user that dir demands, and whether anyone can log in.
func (c *configfs) users(dir string, chap bool) ([]string, bool) {
	if !chap {
		return nil, true
	}
	data, err := fs.ReadFile(c.FS, dir+"/auth/userid")
	if errors.Is(err, fs.ErrPermission) { // Linux shows it only with CAP_SYS_ADMIN
		return nil, true
	}
	c.check(err)
	user := strings.TrimSpace(string(data))
	return []string{user}, user != "" && user != "NULL"
}
