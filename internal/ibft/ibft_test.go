package ibft

import (
	"fmt"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	uroot "github.com/u-root/u-root/pkg/boot/ibft"

	"github.com/iscsiboot/iscsiboot/internal/ibft/ibfttest"
	"github.com/iscsiboot/iscsiboot/rootpath"
)

func port(prefix, server string) *uroot.IBFT {
	return ibfttest.Port("iqn.a:host", net.HardwareAddr{2, 0, 0, 0, 0, 1}, prefix, server, "iqn.a:root")
}

// describe shows the secrets too.
func describe(t *Table) string {
	lines := []string{string(t.Initiator)}
	for _, n := range t.NICs {
		lines = append(lines, fmt.Sprintf("%v boot=%v vlan=%d %s %v via %v dns=%v %s", n.MatchMAC, n.Boot, n.VLAN, n.Mode, n.Addr, n.Gateway, n.DNS, n.HostName))
	}
	for _, target := range t.Targets {
		c := target.Credentials
		lines = append(lines, fmt.Sprintf("%v %s:%s:%s:%s", target.Path, c.User, string(c.Secret), c.ReverseUser, string(c.ReverseSecret)))
	}
	return strings.Join(append(lines, t.Warnings...), "\n")
}

func twoPorts() []byte {
	spare, boot := port("2001:db8::20/64", "2001:db8::10"), port("192.0.2.20/24", "192.0.2.10")
	spare.NIC0.Boot, spare.Target0.Boot, spare.NIC0.MACAddress[5] = false, false, 2
	n, target := &boot.NIC0, &boot.Target0
	n.VLAN, n.Gateway, n.SecondaryDNS, n.HostName = 100, net.ParseIP("192.0.2.1"), net.ParseIP("192.0.2.53"), "node1"
	target.Target.Port, target.BootLUN, target.CHAPType = 3261, ibfttest.LUN(16), 2
	target.CHAPName, target.CHAPSecret, target.ReverseCHAPName, target.ReverseCHAPSecret = "me", "hush 1", "nas", "hush2"
	return ibfttest.Join(spare, boot)
}

func TestParsePutsTheBootPortFirst(t *testing.T) {
	table, err := parseTable(twoPorts())
	if err != nil {
		t.Fatal(err)
	}
	const want = `iqn.a:host
02:00:00:00:00:01 boot=true vlan=100 static 192.0.2.20/24 via 192.0.2.1 dns=[192.0.2.53] node1
02:00:00:00:00:02 boot=false vlan=0 static 2001:db8::20/64 via invalid IP dns=[] 
iscsi:192.0.2.10::3261:0010-0000-0000-0000:iqn.a:root me:hush 1:nas:hush2
iscsi:[2001:db8::10]:::1:iqn.a:root :::`
	if got := describe(table); got != want {
		t.Errorf("got\n%s\nwant\n%s", got, want)
	}
}

func TestBlocks(t *testing.T) {
	v6 := port("2001:db8::20/64", "::").NIC0.IPNet
	for i, c := range []struct {
		change func(*uroot.NIC, *uroot.Target)
		want   string
	}{
		{func(n *uroot.NIC, _ *uroot.Target) { n.Origin = uroot.OriginDHCP }, " dhcp "},
		{func(n *uroot.NIC, _ *uroot.Target) { n.Origin, n.DHCPServer = 0, net.ParseIP("192.0.2.1") }, " dhcp "},
		{func(n *uroot.NIC, _ *uroot.Target) { n.DHCPServer = net.ParseIP("192.0.2.1") }, " static "},
		{func(n *uroot.NIC, _ *uroot.Target) { n.Origin, n.IPNet = uroot.OriginDHCP, v6 }, " dhcp6 "},
		{func(n *uroot.NIC, _ *uroot.Target) { n.Origin, n.IPNet = uroot.OriginRA, v6 }, " auto6 "},
		{func(n *uroot.NIC, _ *uroot.Target) { n.IPNet.IP = net.IPv4zero }, " either "},
		{func(n *uroot.NIC, _ *uroot.Target) { n.IPNet.Mask = net.CIDRMask(120, 128) }, " 192.0.2.20/24 "},
		{func(n *uroot.NIC, _ *uroot.Target) { n.IPNet.Mask = net.CIDRMask(33, 128) }, "prefix length 33"},
		{func(n *uroot.NIC, _ *uroot.Target) { n.VLAN = 3<<13 | 7 }, " vlan=7 "},
		{func(n *uroot.NIC, _ *uroot.Target) { n.HostName = "a\nb" }, "dns=[] \niscsi:"},
		{func(n *uroot.NIC, _ *uroot.Target) { n.Valid, n.Boot = false, false }, "iqn.a:host\niscsi:"},
		{func(n *uroot.NIC, t *uroot.Target) { n.Valid, t.Valid = false, false }, "192.0.2.20/24 via invalid IP dns=[] \niscsi:192.0.2.10"},
		{func(n *uroot.NIC, _ *uroot.Target) { n.MACAddress = nil }, "NIC 0 is left out"},
		{func(_ *uroot.NIC, t *uroot.Target) { t.Target, t.BootLUN = nil, 0 }, "iscsi:::::iqn.a:root"},
		{func(_ *uroot.NIC, t *uroot.Target) { t.TargetName = "iqn.a:root\x00" }, ":iqn.a:root :::"},
		{func(_ *uroot.NIC, t *uroot.Target) { t.TargetName = "a\x1bb" }, "target 0 is left out"},
		{func(_ *uroot.NIC, t *uroot.Target) { t.CHAPName = "stale" }, "root :::"},
		{func(_ *uroot.NIC, t *uroot.Target) { t.CHAPName, t.CHAPSecret, t.ReverseCHAPName = "u", "s", "stale" }, "root u:s::"},
		{func(_ *uroot.NIC, t *uroot.Target) { t.CHAPType, t.CHAPName, t.CHAPSecret = 2, "u", "s" }, "root u:s::\ntarget 0 lacks a name or secret"},
	} {
		written := port("192.0.2.20/24", "192.0.2.10")
		c.change(&written.NIC0, &written.Target0)
		if table, err := parseTable(written.Marshal()); err != nil {
			t.Errorf("case %d: %v", i, err)
		} else if got := describe(table); !strings.Contains(got, c.want) {
			t.Errorf("case %d: %q is missing from\n%s", i, c.want, got)
		}
	}
}

func TestDamage(t *testing.T) {
	flipped := twoPorts()
	flipped[200]++
	for want, data := range map[string][]byte{"checksum": flipped, "claims": twoPorts()[:300], "no iBFT header": nil} {
		if _, err := parseTable(data); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
	whole := twoPorts()
	table, err := parseTable(ibfttest.Seal(whole[:len(whole)-3])) // the last secret runs past the end
	if err != nil || len(table.Targets) != 1 || len(table.NICs) != 2 || len(table.Warnings) != 1 {
		t.Errorf("a damaged block must cost that block alone: %v, %+v", err, table)
	}
}

func TestReadPrefersACPI(t *testing.T) {
	dir := t.TempDir()
	write := func(name, text string) {
		path := filepath.Join(dir, name)
		if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
			t.Fatal(err)
		}
		if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	if table, err := readFirmware(dir); table != nil || err != nil {
		t.Errorf("with no table: %v, %v", table, err)
	}
	for name, text := range map[string]string{
		"ethernet0/flags": "3", "ethernet0/mac": "02:00:00:00:00:01", "ethernet0/ip-addr": "192.0.2.20", "ethernet0/subnet-mask": "255.255.254.0",
		"target0/flags": "3", "target0/ip-addr": "192.0.2.10", "target0/lun": "410000000",
	} {
		write("ibft/"+name, text+"\n")
	}
	if table, err := readFirmware(dir); err != nil || table.NICs[0].Addr.Bits() != 23 || len(table.Targets[0].Readings) != 2 {
		t.Errorf("from sysfs: %+v, %v", table, err)
	}
	write("acpi/tables/iBFT", string(twoPorts()))
	if table, err := readFirmware(dir); err != nil || len(table.NICs) != 2 {
		t.Errorf("from ACPI: %+v, %v", table, err)
	}
}

func TestLUNReadings(t *testing.T) {
	for n := range uint64(0x4200) {
		lun, printed := rootpath.LUNFromLinux(n), ""
		for _, b := range lun {
			printed += fmt.Sprintf("%x", b)
		}
		if got := lunReadings(printed); !slices.Contains(got, lun) || n < 256 && len(got) != 1 {
			t.Fatalf("%s is LUN %v, and was read as %v", printed, lun, got)
		}
	}
	for printed, want := range map[string]string{
		"0010000000000000": "[0010-0000-0000-0000]",
		"410000000":        "[4100-0000-0000-0000 0410-0000-0000-0000]",
		"000000000":        "[]", "0x000000": "[]", "": "[]",
	} {
		if got := fmt.Sprint(lunReadings(printed)); got != want {
			t.Errorf("%q: got %s, want %s", printed, got, want)
		}
	}
}

func TestKernelLog(t *testing.T) {
	const zones = "6,70,9000,-;Zone ranges:"
	for _, c := range []struct {
		log  []string
		none bool
	}{
		{[]string{"6,0,0,-;microcode: updated early", "5,1,0,-;Linux version 6.1.0-9-amd64", zones}, true},
		{[]string{"5,0,0,-;Linux version 6.1.0-9-amd64", "6,30,8000,-;iBFT found at 0x000000000009e8c0.", zones}, false},
		{[]string{"5,0,0,-;Linux version 5.10.0-9-amd64", zones}, false},
		{[]string{"5,0,0,-;Linux version 6.1.0-9-amd64"}, false},
		{[]string{zones}, false},
	} {
		rest := append(c.log, "")
		if got := logShowsNone(func() (record string) { record, rest = rest[0], rest[1:]; return record }); got != c.none {
			t.Errorf("%q: got %v", c.log, got)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add(twoPorts())
	f.Add(port("192.0.2.20/24", "192.0.2.10").Marshal())
	f.Fuzz(func(t *testing.T, data []byte) {
		if len(data) > headerLength {
			data = ibfttest.Seal(slices.Clone(data))
		}
		table, err := parseTable(data)
		if err != nil {
			return
		}
		for _, target := range table.Targets {
			if _, err := rootpath.ParseName(string(target.Target)); err != nil && target.Target != "" || target.Credentials.Check() != nil || target.Port == 0 {
				t.Errorf("unusable target %+v", target)
			}
		}
		for _, nic := range table.NICs {
			if len(nic.MatchMAC) != 6 || nic.VLAN > 4095 || nic.Addr.IsValid() != (nic.Mode == "static") {
				t.Errorf("unusable NIC %+v", nic)
			}
		}
	})
}

// BenchmarkFind measures what a host pays to learn that it has no table.
func BenchmarkFind(b *testing.B) {
	for b.Loop() {
		if table, err := Find(b.Context(), false); table != nil || err != nil {
			b.Fatalf("this host has a table: %v", err)
		}
	}
}
