package renewal

import (
	"encoding/binary"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/iscsiboot/iscsiboot/internal/network/rtnl"
)

// otherClient names a running DHCP client that has this very lease, or returns
// "". One with another identifier may hold another address on the same link,
// and that does nothing for ours. In doubt it returns "": a lease that is
// renewed twice comes to no harm.
func (h held) otherClient() string {
	index, addr := strconv.Itoa(h.link.Index), h.Addr.Addr()
	// networkd saves no DHCPv6 lease.
	networkd := has("/run/systemd/netif/leases/"+index, "\nADDRESS="+addr.String()+"\n") ||
		addr.Is6() && h.expires() && has("/run/systemd/netif/links/"+index, "\nDHCP6_CLIENT_")
	if networkd && runs("systemd-network") {
		return "systemd-networkd"
	}
	if has("/run/NetworkManager/devices/"+index, "_address="+addr.String()+"\n") && runs("NetworkManager") {
		return "NetworkManager"
	}
	// These keep their leases on the disk, so the address must be the only one.
	alone := !slices.ContainsFunc(h.link.Addrs, func(a rtnl.Addr) bool { return a.Prefix != h.Addr && a.Addr().Is6() == addr.Is6() })
	name, pidFiles := h.link.Name, []string{"dhclient.%s.pid", "dhclient-%s.pid", "dhcpcd/%s.pid", "dhcpcd/%s-4.pid"}
	if addr.Is6() {
		pidFiles = []string{"dhclient6.%s.pid", "dhclient6-%s.pid", "dhcpcd/%s-6.pid"}
	}
	for _, file := range pidFiles {
		pid, _ := os.ReadFile("/run/" + strings.Replace(file, "%s", name, 1))
		n, _ := strconv.Atoi(strings.TrimSpace(string(pid)))
		for _, client := range []string{"dhclient", "dhcpcd"} {
			if n > 0 && alone && has(fmt.Sprintf("/proc/%d/comm", n), client+"\n") {
				return client
			}
		}
	}
	// A bound client listens on its address, at port 68. Ours uses no port.
	if addr.Is4() && has("/proc/net/udp", fmt.Sprintf(": %08X:0044 ", binary.NativeEndian.Uint32(addr.AsSlice()))) {
		return "another DHCP client"
	}
	return ""
}

// expires reports whether the address has a lifetime, which only another client gives it.
func (h held) expires() bool {
	return slices.ContainsFunc(h.link.Addrs, func(a rtnl.Addr) bool { return a.Prefix == h.Addr && !a.Permanent })
}

func has(file, text string) bool {
	data, _ := os.ReadFile(file) // most are absent
	return strings.Contains(string(data), text)
}

// runs reads only names: another process's command line may have to be paged
// in from the disk.
func runs(name string) bool {
	files, _ := filepath.Glob("/proc/[0-9]*/comm")
	return slices.ContainsFunc(files, func(file string) bool { return has(file, name+"\n") })
}
