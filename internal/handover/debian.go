package handover

import (
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"

	"github.com/iscsiboot/iscsiboot/internal/network"
	"github.com/iscsiboot/iscsiboot/internal/uplink"
)

// ifupdownFiles say that the interface is up, so that ifup passes it by, under
// a logical name that has no stanza, so that ifdown does too.
func (i Interface) ifupdownFiles(run string) []file {
	const logical = "iscsiboot"
	state, _ := os.ReadFile(run + "/network/ifstate") // absent at first
	if !strings.Contains("\n"+string(state), "\n"+i.Name+"=") {
		state = fmt.Appendf(state, "%s=%s\n", i.Name, logical)
	}
	files := []file{{"network/ifstate", string(state)}, {"network/ifstate." + i.Name, logical + "\n"}}
	if len(i.DNS) > 0 {
		text := "nameserver " + join(i.DNS, "\nnameserver ") + "\n"
		if len(i.Domains) > 0 {
			text += "search " + strings.Join(i.Domains, " ") + "\n"
		}
		files = append(files, file{"resolvconf/interface/" + i.Name + ".iscsiboot", text})
	}
	return files
}

// klibcFiles are what Debian's initramfs leaves, and what tells cloud-init that
// the root is on iSCSI.
func (i Interface) klibcFiles(run string) (files []file) {
	if i.Record == nil {
		return nil
	}
	const bootInterface = "initramfs/open-iscsi.interface"
	if _, err := os.Stat(run + "/" + bootInterface); err != nil {
		files = append(files, file{bootInterface, i.Name + "\n"})
	}
	if text := i.klibc(false, i.Record.Lease); text != "" {
		files = append(files, file{"net-" + i.Name + ".conf", text})
	}
	if text := i.klibc(true, i.Record.Lease6); text != "" {
		files = append(files, file{"net6-" + i.Name + ".conf", text})
	}
	return files
}

// klibc describes one address family as ipconfig does, or returns "" if the
// interface has no lasting address in it. The root path may hold secrets, so
// it is left out.
func (i Interface) klibc(is6 bool, lease *uplink.LeaseRecord) string {
	n := slices.IndexFunc(i.Addrs, func(a network.Addr) bool { return a.Permanent && a.Addr().Is6() == is6 })
	if n < 0 {
		return ""
	}
	addr, proto := i.Addrs[n].Prefix, "none"
	if lease != nil && i.Has(lease.Address) {
		if addr, proto = lease.Address, "dhcp"; is6 {
			proto = "dhcp6"
		}
	}
	nth := func(addrs []netip.Addr, n int) string {
		addrs = slices.DeleteFunc(slices.Clone(addrs), func(a netip.Addr) bool { return a.Is6() != is6 })
		if n >= len(addrs) {
			return ""
		}
		return addrs[n].WithZone("").String()
	}
	family, device, protoKey, mask := "IPV4", "DEVICE", "PROTO", net.IP(net.CIDRMask(addr.Bits(), 32)).String()
	if is6 {
		family, device, protoKey, mask = "IPV6", "DEVICE6", "IPV6PROTO", fmt.Sprint(addr.Bits())
	}
	var text []byte
	for _, v := range [][2]string{
		{device, i.Name}, {protoKey, proto}, {family + "ADDR", addr.Addr().String()}, {family + "NETMASK", mask},
		{family + "GATEWAY", nth(i.Routers, 0)}, {family + "DNS0", nth(i.DNS, 0)}, {family + "DNS1", nth(i.DNS, 1)},
		{"DOMAINSEARCH", strings.Join(i.Domains, " ")},
	} {
		if v[1] != "" {
			text = fmt.Appendf(text, "%s='%s'\n", v[0], v[1])
		}
	}
	return string(text)
}
