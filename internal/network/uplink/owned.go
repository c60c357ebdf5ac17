package uplink

import (
	"encoding/json"
	"net/netip"
	"os"

	"github.com/iscsiboot/iscsiboot/dhcp"
	"github.com/iscsiboot/iscsiboot/internal/linux/rundir"
	"github.com/iscsiboot/iscsiboot/internal/network/rtnl"
)

// Owned is a link as it is now, and what any run has recorded of it.
type Owned struct {
	Link *rtnl.Link
	*Record
}

// OwnedAmong returns the links that have a record.
func OwnedAmong(links []rtnl.Link) (owned []Owned) {
	for i := range links {
		if r := readRecord(&links[i]); r != nil {
			owned = append(owned, Owned{&links[i], r})
		}
	}
	return owned
}

// SaveLease puts an extended lease in link's record, unless that has gone on to
// another address.
func SaveLease(link *rtnl.Link, lease *dhcp.Lease) error {
	r := readRecord(link)
	if r == nil {
		return os.ErrNotExist
	}
	for _, held := range []*LeaseRecord{r.Lease, r.Lease6} {
		if held != nil && held.Address == lease.Addr {
			*held = *recordOf(lease)
		}
	}
	r.Interface = link.Name
	data, err := json.Marshal(r)
	if err != nil {
		return err
	}
	return rundir.ReplaceFile(recordPath(link), append(data, '\n'))
}

// NameServiceOf returns the name servers of the settings and of one interface,
// and that interface's domains.
func (s *Set) NameServiceOf(index int) (servers []netip.Addr, domains []string) {
	servers = appendNew(nil, s.cfg.Spec.NameServers, maxNameServers)
	for i := range s.cfg.Spec.Interfaces {
		servers = appendNew(servers, s.cfg.Spec.Interfaces[i].DNS, maxNameServers)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if w := s.workers[index]; w != nil && !s.cfg.Spec.NoPeerDNS {
		return appendNew(servers, w.shown.dns, maxNameServers), appendNew(nil, w.shown.domains, maxDomains)
	}
	return servers, nil
}
