package loader

import (
	"errors"
	"fmt"
	"net"
	"regexp"
	"slices"
	"strings"

	"github.com/iscsiboot/iscsiboot/internal/settings"
	"github.com/iscsiboot/iscsiboot/rootpath"
)

const lockedDown = "the kernel's lockdown forbids it"

// handOver is what the next kernel is given.
type handOver struct {
	table   []byte
	words   []string
	warning string
}

// plainName is safe in a word, and in the shell scripts that read it.
var plainName = regexp.MustCompile(`^[\w.:-]+$`)

// handOver adds no word of a kind that cmdline has already.
func (w *way) handOver(cmdline string) (h handOver, _ error) {
	noTable := w.noTable
	if slices.ContainsFunc(settings.Fields(cmdline), func(f string) bool { return strings.HasPrefix(f, "lockdown=") }) {
		noTable = lockedDown
	}
	ownTarget, ownNetwork := settings.NamesISCSI(cmdline), settings.NamesNetwork(cmdline)
	if noTable == "" && !w.fromFirmware {
		h.table = w.table()
	}
	switch {
	case ownTarget:
	case noTable == "" || w.fromFirmware:
		// The first word is dracut's, and the second is Debian's, for the target and the card.
		h.words = []string{"rd.iscsi.firmware=1", "iscsi_auto"}
		// Debian 13's dracut overlooks the table's card unless its awk is GNU's, and then tries
		// DHCPv4. So other addresses go in words too, but no VLAN, whose words initramfs-tools lacks.
		switch {
		case ownNetwork:
		case w.composite || w.Addr.Addr().Is6() && !w.fromFirmware:
			h.words = append(h.words[:1], w.linkWords...)
		case w.fromFirmware || w.DHCPServer.IsValid() || w.VLAN != 0:
			h.words = append(h.words, "rd.iscsi.ibft=1")
		default:
			h.words = append(h.words, w.networkWords()...)
		}
	case !plainName.MatchString(string(w.Initiator) + string(w.Target) + w.Host):
		return h, errors.New("no iBFT can be passed, for " + noTable + ", and the target's or initiator's name cannot stand on a command line")
	default:
		if h.words = w.targetWords(); !ownNetwork {
			h.words = append(h.words, w.networkWords()...)
		}
		h.warning = "no iBFT can be passed, for " + noTable + ", so the target is on the command line"
		if w.Credentials.User != "" {
			h.warning += ", without its CHAP secrets: the disk's initramfs must have them"
		}
	}
	return h, nil
}

// targetWords name no LUN, which dracut reads as decimal and we as hexadecimal. All attach every LUN.
func (w *way) targetWords() []string {
	path := rootpath.Path{Portal: w.Portal, PortGiven: true, Target: w.Target}
	return []string{"netroot=" + path.String(), "rd.iscsi.initiator=" + string(w.Initiator), "iscsi_initiator=" + string(w.Initiator),
		"iscsi_target_name=" + string(w.Target), "iscsi_target_ip=" + w.Host, fmt.Sprint("iscsi_target_port=", w.Port)}
}

// networkWords go by the MAC address, since the next system names its cards in its own way.
func (w *way) networkWords() []string {
	if w.linkWords != nil {
		return w.linkWords
	}
	words := []string{"BOOTIF=01-" + strings.ReplaceAll(w.MAC.String(), ":", "-")}
	if w.DHCPServer.IsValid() {
		return append(words, "ip=dhcp")
	}
	var router string
	if w.Router.IsValid() {
		router = w.Router.String()
	}
	return append(words, fmt.Sprintf("ip=%v::%s:%v:::none", w.Addr.Addr(), router, net.IP(net.CIDRMask(w.Addr.Bits(), 32))))
}
