package settings

import (
	"cmp"
	"fmt"
	"strconv"
	"strings"

	"github.com/iscsiboot/iscsiboot/internal/network/netspec"
)

func setRename(p *parser, v string) error {
	name, text, _ := strings.Cut(v, ":")
	mac, err := parseMAC(text)
	if err = cmp.Or(checkNewName(name), err); err != nil {
		return withForm(err, "ifname="+ifnameForm)
	}
	p.net.Renames = append(p.net.Renames, netspec.Rename{Name: name, MAC: mac})
	return nil
}

func setVLAN(p *parser, v string) error {
	const maxTag = 4094
	name, parent, _ := strings.Cut(v, ":")
	tag, err := strconv.Atoi(name[len(strings.TrimRight(name, "0123456789")):])
	if stem := strings.TrimRight(name, "0123456789"); err != nil || tag > maxTag || stem != "vlan" && !strings.HasSuffix(stem, ".") {
		err = fmt.Errorf("%q does not end in a tag up to %d, as vlan5 and eth0.5 do", name, maxTag)
	}
	if err = cmp.Or(checkNewName(name), err, checkName(parent)); err != nil {
		return withForm(err, "vlan="+vlanForm)
	}
	p.net.VLANs = append(p.net.VLANs, netspec.VLAN{Name: name, Parent: parent, Tag: tag})
	return nil
}

func setBond(p *parser, v string) error {
	f := append(strings.SplitN(v, ":", 4), "", "", "")
	bond := netspec.Bond{Name: f[0]}
	if f[1] == "" {
		f[1] = "eth0,eth1"
	}
	var membersErr, optionsErr, mtuErr error
	bond.Members, membersErr = parseMembers(bond.Name, f[1])
	bond.Options, optionsErr = parseBondOptions(f[2])
	bond.MTU, mtuErr = parseMTU(f[3])
	if err := cmp.Or(membersErr, optionsErr, mtuErr); err != nil {
		return withForm(err, "bond="+bondForm)
	}
	p.net.Bonds = append(p.net.Bonds, bond)
	return nil
}

// parseBondOptions checks only the mode, since a bond in the wrong one loses
// traffic. The rest depend on the kernel.
func parseBondOptions(v string) (options []netspec.Option, err error) {
	for item := range strings.SplitSeq(v, ",") {
		name, value, ok := strings.Cut(item, "=")
		switch last := len(options) - 1; {
		case item == "":
			continue
		case !ok && last >= 0 && options[last].Name == "arp_ip_target": // as modprobe takes several
			options[last].Value += ";" + item
			continue
		case value == "" || name == "" || strings.Trim(name, "abcdefghijklmnopqrstuvwxyz0123456789_") != "":
			return nil, fmt.Errorf("option %q is not NAME=VALUE", item)
		case name == "mode" && (len(value) > 1 || value < "0" || value > "6"):
			err = parseChoice(value, &value, "balance-rr", "active-backup", "balance-xor", "broadcast", "802.3ad", "balance-tlb", "balance-alb")
			if err != nil {
				return nil, fmt.Errorf("mode %w", err)
			}
		}
		options = append(options, netspec.Option{Name: name, Value: value})
	}
	return options, nil
}

func setBridge(p *parser, v string) error {
	name, list, _ := strings.Cut(v, ":")
	members, err := parseMembers(name, list)
	if err != nil {
		return withForm(err, "bridge="+bridgeForm)
	}
	p.net.Bridges = append(p.net.Bridges, netspec.Bridge{Name: name, Members: members})
	return nil
}

func parseMembers(master, list string) ([]string, error) {
	members, errs := strings.Split(list, ","), []error{checkNewName(master)}
	for _, member := range members {
		if errs = append(errs, checkName(member)); member == master {
			errs = append(errs, fmt.Errorf("%s cannot be its own member", master))
		}
	}
	return members, cmp.Or(errs...)
}

func checkNewName(v string) error {
	return cmp.Or(checkName(v), checkInterface(nil, v))
}
