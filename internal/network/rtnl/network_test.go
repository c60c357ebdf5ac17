package rtnl

import (
	"fmt"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestUdevNames(t *testing.T) {
	const root = "/devices/pci0000:00/"
	for _, c := range []struct{ device, files, want string }{
		{"0000:00:03.0/virtio0", "/bus/pci/slots/3/address=0000:00:03 /bus/pci/slots/4/address=0000:00:04", "ens3 ens3f0 enp0s3 enp0s3f0"},
		{"0000:00:1f.6", "device/acpi_index=1", "eno1 enp0s31f6"},
		{"0000:00:1c.0/0000:3b:00.1", "/bus/pci/slots/2/address=0000:3b:00 phys_port_name=p1", "ens2f1np1 ens2f1 enp59s0f1np1 enp59s0f1"},
		{"0000:00:1c.0/0002:01:00.0", "dev_port=1", "enP2p1s0d1 enP2p1s0f0d1"},
		{"0000:00:14.0/usb1/1-2/1-2:1.0", "", ""}, // the controller's address is not the card's
		{"vif-0", "", "enX0"},
	} {
		sys := t.TempDir()
		must := func(err error) {
			if err != nil {
				t.Fatal(err)
			}
		}
		must(os.MkdirAll(sys+root+c.device, 0o755))
		must(os.MkdirAll(sys+"/class/net/eth0", 0o755))
		must(os.Symlink(sys+root+c.device, sys+"/class/net/eth0/device"))
		for file := range strings.FieldsSeq(c.files) {
			path, text, _ := strings.Cut(file, "=")
			if path[0] != '/' {
				path = "/class/net/eth0/" + path
			}
			must(os.MkdirAll(filepath.Dir(sys+path), 0o755))
			must(os.WriteFile(sys+path, []byte(text+"\n"), 0o644))
		}
		got := strings.Join(UdevNames(sys, &Link{Name: "eth0", Ethernet: true, MAC: net.HardwareAddr{0x52, 0x54, 0, 0, 0xa, 1}}), " ")
		if want := strings.TrimSpace(c.want + " enx525400000a01"); got != want {
			t.Errorf("%s:\n got %s\nwant %s", c.device, got, want)
		}
	}
}

func FuzzParseAdvert(f *testing.F) {
	router := netip.MustParseAddr("fe80::1")
	seed := append([]byte{routerAdvertisement, 5: 0x40, 16: optionDNS, 3, 23: 60}, netip.MustParseAddr("2001:db8::53").AsSlice()...)
	if got := fmt.Sprint(parseAdvert(router, seed)); got != "&{fe80::1 false true [2001:db8::53]}" {
		f.Fatalf("the seed reads as %s", got)
	}
	if parseAdvert(router, seed[:len(seed)-1]) != nil || parseAdvert(netip.MustParseAddr("2001:db8::1"), seed) != nil {
		f.Fatal("took an advertisement that is cut short, or from off the link")
	}
	f.Add(seed)
	f.Fuzz(func(t *testing.T, b []byte) {
		if advert := parseAdvert(router, b); advert != nil && 16*len(advert.DNS) > len(b) {
			t.Errorf("%d name servers in %d bytes", len(advert.DNS), len(b))
		}
	})
}
