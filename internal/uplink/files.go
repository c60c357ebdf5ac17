package uplink

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/iscsiboot/iscsiboot/dhcp"
	"github.com/iscsiboot/iscsiboot/internal/network"
)

const (
	recordDir  = "/run/iscsiboot"
	resolvConf = "/etc/resolv.conf"
	// resolvConfMark is the first line of a resolv.conf that may be overwritten.
	resolvConfMark = "# Written by iscsiboot from DHCP. Remove this line to keep your changes.\n"
)

// record is the file that marks an address as leased by us. Anyone may read
// it, so it holds none of the options.
type record struct {
	Interface string       `json:"interface"`
	MAC       string       `json:"mac"`
	Address   netip.Prefix `json:"address"`
	Server    netip.Addr   `json:"server"`
	Acquired  int64        `json:"acquired"` // Unix time
	Seconds   int64        `json:"seconds"`  // 0 is for ever
}

// recordPath goes by the index, which outlives a renaming.
func recordPath(link network.Link) string {
	return filepath.Join(recordDir, fmt.Sprintf("lease-%d.json", link.Index))
}

func writeRecord(link network.Link, lease *dhcp.Lease) error {
	data, err := json.Marshal(record{
		Interface: link.Name, MAC: link.MAC.String(), Address: lease.Addr, Server: lease.Server,
		Acquired: lease.Acquired.Unix(), Seconds: int64(lease.Duration / time.Second),
	})
	if err == nil {
		err = replaceFile(recordPath(link), append(data, '\n'))
	}
	if err != nil {
		return fmt.Errorf("record the lease: %w", err)
	}
	return nil
}

// readRecord returns the address and server of the lease that an earlier run
// applied to link, or nil.
func readRecord(link network.Link) *dhcp.Lease {
	var r record
	data, err := os.ReadFile(recordPath(link))
	if err != nil || json.Unmarshal(data, &r) != nil || r.MAC != link.MAC.String() || !r.Address.Addr().Is4() {
		return nil
	}
	return &dhcp.Lease{Addr: r.Address, Server: r.Server}
}

// writeResolvConf lists the name servers of the leases that this run applied,
// unless the file is somebody else's.
func (s *Set) writeResolvConf() error {
	s.resolvConf.Lock()
	defer s.resolvConf.Unlock()
	servers, domains := s.nameService(func(v view) *dhcp.Lease { return v.applied })
	if len(servers) == 0 {
		return nil
	}
	if !mayReplaceResolvConf() {
		s.cfg.Log.Debugf("leaving %s as it is", resolvConf)
		return nil
	}
	text := []byte(resolvConfMark)
	if len(domains) > 0 {
		text = fmt.Appendf(text, "search %s\n", strings.Join(domains, " "))
	}
	for _, server := range servers {
		text = fmt.Appendf(text, "nameserver %s\n", server)
	}
	if err := replaceFile(resolvConf, text); err != nil {
		return fmt.Errorf("save the name servers: %w", err)
	}
	return nil
}

// mayReplaceResolvConf counts a symbolic link as somebody's, even one that
// dangles because systemd-resolved has yet to start.
func mayReplaceResolvConf() bool {
	info, err := os.Lstat(resolvConf)
	if err != nil || !info.Mode().IsRegular() {
		return errors.Is(err, fs.ErrNotExist)
	}
	text, err := os.ReadFile(resolvConf)
	return err == nil && strings.HasPrefix(string(text), resolvConfMark)
}

// replaceFile writes a world-readable file so that no reader sees half of it.
func replaceFile(path string, data []byte) error {
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return err
	}
	f, err := os.CreateTemp(filepath.Dir(path), "."+filepath.Base(path))
	if err != nil {
		return err
	}
	_, err = f.Write(data)
	if err = errors.Join(err, f.Chmod(0o644), f.Close()); err == nil {
		err = os.Rename(f.Name(), path)
	}
	if err != nil {
		_ = os.Remove(f.Name())
	}
	return err
}
