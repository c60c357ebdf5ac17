package settings

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"

	"github.com/iscsiboot/iscsiboot/internal/network/netspec"
)

const (
	vlanForm   = "NAME:PARENT"
	bondForm   = "NAME[:MEMBER,...[:OPTION,...[:MTU]]]"
	bridgeForm = "NAME:MEMBER,..."
	ifnameForm = "NAME:MAC"
	routeForm  = "NET/LENGTH:GATEWAY[:INTERFACE]"
)

// networkKeys are dracut's, Debian's and the kernel's words for the network.
var networkKeys = []key{
	{name: "ip", value: "CONFIG", set: setIP,
		help: "MODE, INTERFACE:MODE[:MTU[:MAC]] or " + staticForm + "; may be repeated"},
	{name: "ip6", value: "dhcp|off|INTERFACE", optional: true, set: setIP6, help: "Ubuntu's word for DHCPv6 beside ip="},
	{name: "BOOTIF", value: "MAC", set: setBootIF, help: "the card that PXE booted from"},
	{name: "rd.bootif", help: "with =0, ignore BOOTIF", set: setUseBootIF},
	{name: "bootdev", aliases: []string{"ksdevice"}, value: "INTERFACE", set: setBootDev,
		help: "the interface whose root path and default route come first; wins over BOOTIF"},
	{name: "ifname", value: ifnameForm, set: orNone(setRename, func(n *netspec.Spec) { n.Renames = []netspec.Rename{} }),
		help: "rename a card; may be repeated"},
	{name: "vlan", value: vlanForm, set: orNone(setVLAN, func(n *netspec.Spec) { n.VLANs = []netspec.VLAN{} }),
		help: "a VLAN whose name ends in its tag, as in vlan5 or eth0.5; may be repeated"},
	{name: "bond", value: bondForm, set: orNone(setBond, func(n *netspec.Spec) { n.Bonds = []netspec.Bond{} }),
		help: "a bond; may be repeated"},
	{name: "bridge", value: bridgeForm, set: orNone(setBridge, func(n *netspec.Spec) { n.Bridges = []netspec.Bridge{} }),
		help: "a bridge; may be repeated"},
	{name: "rd.route", value: routeForm, set: orNone(setRoute, func(n *netspec.Spec) { n.Routes = []netspec.Route{} }),
		help: "a static route; may be repeated"},
	{name: "nameserver", value: "ADDRESS", set: setNameServer, help: "a name server; may be repeated"},
	{name: "rd.peerdns", help: "with =0, ignore the name servers that the network announces", set: setPeerDNS},
	{name: "rd.neednet", help: "bring the network up even if the target is in reach already",
		set: func(p *parser, v string) error { return parseSwitch(v, &p.s.Network.Needed) }},
	{name: "iscsiboot.probe", value: "0|1", lenient: true, help: "0 does not ask whether another host has this one's IPv4 address",
		set: func(p *parser, v string) error { return p.s.Probe.parse(v) }},
	{name: "gateway", value: "ADDRESS", help: "the router, for an ip= that gives none",
		set: func(p *parser, v string) (err error) { p.net.gateway, err = parseAddr(v); return err }},
	{name: "netmask", value: "MASK", help: "the subnet mask or its length, for an ip= that gives none",
		set: func(p *parser, v string) (err error) { p.net.bits, err = parseMask(v); return err }},
	{name: "hostname", value: "NAME", help: "the host name, if ip= gives none",
		set: func(p *parser, v string) error { p.net.hostName = v; return checkHostName(v) }},
	{name: "mtu", value: "BYTES", help: "the MTU, for an ip= that gives none",
		set: func(p *parser, v string) (err error) { p.net.mtu, err = parseMTU(v); return err }},
}

// orNone lets a key without a value take back what a weaker source has given.
func orNone(set func(*parser, string) error, none func(*netspec.Spec)) func(*parser, string) error {
	return func(p *parser, v string) error {
		if v != "" {
			return set(p, v)
		}
		none(&p.net.Spec)
		return nil
	}
}

// bareForm returns what dracut takes a key without a value for.
func bareForm(name string) (value string, ok bool) {
	switch name {
	case "bond":
		return "bond0", true
	case "bridge":
		return "br0:eth0", true
	}
	return "", false
}

// networkWords is what one source says about the network. Its words may come
// in any order, so they are put together at the end.
type networkWords struct {
	netspec.Spec
	sawIP           bool
	bootIF, bootDev netspec.Interface
	// ip6 has no Mode unless ip6= asks for a lease.
	ip6 netspec.Interface

	// The keys that anaconda had beside ip=ADDRESS.
	gateway   netip.Addr
	bits, mtu int
	hostName  string
}

// finishNetwork lets each key of this source replace an earlier source's.
func (p *parser) finishNetwork() error {
	n, to := &p.net, &p.s.Network
	replace(&to.VLANs, n.VLANs)
	replace(&to.Bonds, n.Bonds)
	replace(&to.Bridges, n.Bridges)
	replace(&to.Renames, n.Renames)
	replace(&to.Routes, n.Routes)
	replace(&to.NameServers, n.NameServers)
	to.IBFT = n.IBFT || to.IBFT && !n.sawIP

	boot, entries := n.bootDev, n.Interfaces
	for _, e := range to.Interfaces {
		if !e.Boot && !n.sawIP {
			entries = append(entries, e)
		}
	}
	if n.ip6.Mode != netspec.Default {
		if len(entries) == 0 {
			entries = append(entries, netspec.Interface{Mode: netspec.DHCP}) // to Ubuntu, no ip= is ip=dhcp
		}
		entries = append(entries, n.ip6)
	}
	if !boot.Boot && !p.s.IgnoreBootIF {
		boot = n.bootIF
	}
	if i := slices.IndexFunc(to.Interfaces, func(e netspec.Interface) bool { return e.Boot }); i >= 0 && !boot.Boot {
		boot = to.Interfaces[i]
	}
	if len(entries) == 0 && !to.IBFT && (n.mtu != 0 || n.hostName != "") {
		entries = []netspec.Interface{{}}
	}
	var err error
	for i := range entries {
		err = cmp.Or(err, n.complete(&entries[i]))
	}
	if (n.gateway.IsValid() || n.bits != 0) && !slices.ContainsFunc(entries, func(e netspec.Interface) bool { return e.Mode == netspec.Static }) {
		p.s.Warnings = append(p.s.Warnings, p.word.where+": gateway= and netmask= are ignored without ip=ADDRESS")
	}
	if to.Interfaces = entries; boot.Boot {
		to.Interfaces = append(entries, boot)
	}
	if err != nil {
		return fmt.Errorf("%s: ip: %w", p.word.where, err)
	}
	return nil
}

func replace[T any](old *[]T, with []T) {
	if with != nil {
		*old = with
	}
}

func setBootIF(p *parser, v string) error {
	if len(v) == len("01-")+macLength && strings.HasPrefix(v, "01") {
		v = v[len("01-"):] // PXELINUX puts the ARP hardware type first
	}
	mac, err := parseMAC(v)
	p.net.bootIF = netspec.Interface{MatchMAC: mac, Boot: err == nil}
	return err
}

func setUseBootIF(p *parser, v string) error { return parseOpposite(v, &p.s.IgnoreBootIF) }

func setPeerDNS(p *parser, v string) error { return parseOpposite(v, &p.s.Network.NoPeerDNS) }

func parseOpposite(v string, off *bool) error {
	on := !*off
	err := parseSwitch(v, &on)
	*off = !on
	return err
}

func setBootDev(p *parser, v string) error {
	switch strings.ToLower(v) {
	case "", "link", "bootif": // ksdevice's words for what happens anyway
		return nil
	case "ibft":
		p.net.IBFT = true
		return nil
	}
	p.net.bootDev = netspec.Interface{Boot: true}
	return parseSelector(v, &p.net.bootDev)
}

func setRoute(p *parser, v string) error {
	f := append(splitFields(v), "", "")
	dest, destErr := netip.ParsePrefix(withoutBrackets(f[0]))
	gateway, err := parseAddr(f[1])
	switch {
	case destErr != nil:
		err = fmt.Errorf("%q is no network", f[0])
	case err != nil:
	case len(f) > 3+2:
		err = errors.New("there are too many fields")
	case gateway.IsValid() && gateway.Is4() != dest.Addr().Is4():
		err = fmt.Errorf("%s and %s are of different families", dest, gateway)
	case f[2] != "" || !gateway.IsValid():
		err = checkName(f[2])
	}
	if err != nil {
		return withForm(err, "rd.route="+routeForm+", with IPv6 in brackets")
	}
	p.net.Routes = append(p.net.Routes, netspec.Route{Dest: dest.Masked(), Gateway: gateway, Interface: f[2]})
	return nil
}

func setNameServer(p *parser, v string) error {
	for item := range strings.SplitSeq(v, ",") {
		addr, err := parseAddr(item)
		if err != nil {
			return withForm(err, "nameserver=192.0.2.1")
		}
		if addr.IsValid() {
			p.net.NameServers = append(p.net.NameServers, addr)
		}
	}
	return nil
}

func withForm(err error, form string) error { return fmt.Errorf("%w; write %s", err, form) }

// checkName allows the length of an alternative name, which udev may give.
func checkName(v string) error {
	const maxAltName = 127
	if v == "" {
		return errors.New("an interface name is missing")
	}
	if len(v) > maxAltName || v == "." || v == ".." || strings.ContainsFunc(v, func(r rune) bool { return r <= ' ' || r > '~' || strings.ContainsRune("/:%,", r) }) {
		return fmt.Errorf("%q is no interface name", v)
	}
	return nil
}

const macLength = len("52:54:00:12:34:56")

func parseMAC(v string) (net.HardwareAddr, error) {
	mac, err := net.ParseMAC(v)
	if err != nil || len(v) != macLength {
		return nil, fmt.Errorf("%q is no MAC address such as 52:54:00:12:34:56", v)
	}
	return mac, nil
}

// parseSelector reads an interface's name or MAC address.
func parseSelector(v string, e *netspec.Interface) error {
	// MAAS writes BOOTIF for the boot interface, which an entry without a name is for.
	if e.MatchMAC, _ = parseMAC(v); e.MatchMAC != nil || v == "" || v == "BOOTIF" {
		return nil
	}
	e.Name = v
	return checkName(v)
}

func checkInterface(_ *parser, v string) error {
	const maxInterfaceName = 15
	if len(v) > maxInterfaceName || strings.ContainsAny(v, "/: \t") {
		return fmt.Errorf("%q is no interface name", v)
	}
	return nil
}
