package ibft

import (
	"cmp"
	"errors"
	"io/fs"
	"math/bits"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/iscsiboot/iscsiboot/rootpath"
)

// readSysfs reads the table as the iscsi_ibft driver shows it in dir.
func readSysfs(dir string) (*Table, error) {
	entries, err := os.ReadDir(dir)
	if err != nil {
		return nil, err
	}
	t := &Table{}
	for _, entry := range entries {
		a := &attributes{dir: dir + "/" + entry.Name() + "/"}
		switch strings.TrimRight(entry.Name(), "0123456789") {
		case "initiator":
			t.addInitiator(strings.TrimSpace(a.text("initiator-name")), a.addr("slp-server"), a.addr("isns-server"))
		case "ethernet":
			t.addNIC(a.nic())
		case "target":
			if b := a.target(); b.luns != nil {
				t.addTarget(b)
			} else if b.flags != 0 {
				t.warn("target %d is left out: its LUN is not eight bytes in hexadecimal", b.index)
			}
		}
		if a.err != nil {
			return nil, a.err
		}
	}
	return t, nil
}

// attributes reads the files of one block. The driver omits those that would be empty.
type attributes struct {
	dir string
	err error
}

func (a *attributes) text(name string) string {
	data, err := os.ReadFile(a.dir + name)
	if a.err == nil && !errors.Is(err, fs.ErrNotExist) {
		a.err = err
	}
	return strings.TrimSuffix(string(data), "\n")
}

func (a *attributes) number(name string) int {
	n, _ := strconv.ParseUint(a.text(name), 10, 16)
	return int(n)
}

func (a *attributes) addr(name string) netip.Addr {
	addr, _ := netip.ParseAddr(a.text(name))
	return address(addr)
}

func (a *attributes) nic() nicBlock {
	b := nicBlock{index: a.number("index"), flags: a.number("flags"), origin: a.number("origin"), vlan: a.number("vlan"),
		addr: a.addr("ip-addr"), gateway: a.addr("gateway"), dhcp: a.addr("dhcp"),
		dns: [2]netip.Addr{a.addr("primary-dns"), a.addr("secondary-dns")}, hostName: a.text("hostname")}
	b.mac, _ = net.ParseMAC(a.text("mac"))
	if device, err := os.Readlink(a.dir + "device"); err == nil {
		b.pci = filepath.Base(device)
	}
	// Older kernels show only the mask.
	ones := 0
	for _, octet := range a.addr("subnet-mask").AsSlice() {
		ones += bits.OnesCount8(octet)
	}
	b.prefix = cmp.Or(a.number("prefix-len"), ones)
	return b
}

func (a *attributes) target() targetBlock {
	return targetBlock{index: a.number("index"), flags: a.number("flags"), addr: a.addr("ip-addr"), port: a.number("port"), nic: a.number("nic-assoc"),
		luns: lunReadings(a.text("lun")), chapType: a.number("chap-type"), name: strings.TrimSpace(a.text("target-name")),
		credentials: rootpath.Credentials{User: a.text("chap-name"), Secret: rootpath.Secret(a.text("chap-secret")),
			ReverseUser: a.text("rev-chap-name"), ReverseSecret: rootpath.Secret(a.text("rev-chap-name-secret"))}}
}

// lunReadings returns the LUNs that Linux would print as s. It prints each of
// the eight bytes in hexadecimal without padding, so "410000000" is 41 00 or
// 04 10. Every LUN below 256 has one reading. Readings of one level, the only
// kind in common use, exclude the others.
func lunReadings(s string) []rootpath.LUN {
	var all, oneLevel []rootpath.LUN
	// Each bit of wide says that a byte takes two digits.
	for wide := range uint(256) {
		if len(s) != 8+bits.OnesCount(wide) {
			continue
		}
		var lun rootpath.LUN
		rest, fits := s, true
		for i := range lun {
			width := 1 + wide>>i&1
			n, err := strconv.ParseUint(rest[:width], 16, 8)
			// A leading zero means padding, and padding is all or nothing.
			fits = fits && err == nil && (width == 1 || n > 0xf || wide == 0xff)
			lun[i], rest = byte(n), rest[width:]
		}
		if fits {
			if all = append(all, lun); lun.Linux() <= 0xffff {
				oneLevel = append(oneLevel, lun)
			}
		}
	}
	if oneLevel != nil {
		return oneLevel
	}
	return all
}
