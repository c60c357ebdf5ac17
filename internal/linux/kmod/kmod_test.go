package kmod

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

const testIndex = `kernel 0.1
builtin af_packet
module crc32c_generic
module crc32c_intel
network e1000
module ext4
needs ext4 jbd2
before ext4 crypto_crc32c
before ext4 absent
module jbd2
network mlx4_core
after mlx4_core mlx4_en
network mlx4_en
needs mlx4_en mlx4_core
module nvme
alias crc32c_intel crypto_crc32c
alias crc32c_intel cpu:type:x86,ven*fam*mod*:feature:*0094*
alias crc32c_generic crypto_crc32c
alias e1000 pci:v00008086d0000100[A-E]sv*
alias ext4 fs_ext4
alias nvme pci:v*bc01sc08*
`

// fakeKernel returns a loader, and the list of what it has inserted.
func fakeKernel(t *testing.T, cmdline string) (*loader, *[]string) {
	index, err := parseIndex([]byte(testIndex))
	if err != nil {
		t.Fatal(err)
	}
	var inserted []string
	return &loader{
		index: index, options: parseOptions(cmdline),
		loaded:    func(name string) bool { return slices.Contains(inserted, name) },
		processor: func() string { return "" },
		insert: func(name, parameters string) error {
			if name == "crc32c_intel" {
				return unix.ENODEV
			}
			inserted = append(inserted, strings.TrimSpace(name+" "+parameters))
			return nil
		},
	}, &inserted
}

func TestIndexRoundTrip(t *testing.T) {
	l, _ := fakeKernel(t, "")
	if got := string(l.index.Encode()); got != testIndex {
		t.Errorf("got\n%s", got)
	}
	if _, err := parseIndex([]byte("kernel 1\nnonsense\n")); err == nil {
		t.Error("a damaged index was accepted")
	}
}

func TestLoad(t *testing.T) {
	for _, c := range []struct{ names, cmdline, inserted, err string }{
		{names: "fs-ext4 ext4 crypto-crc32c", inserted: "[crc32c_generic jbd2 ext4]"},
		{names: "af-packet", inserted: "[]"},
		{names: "mlx4_core", inserted: "[mlx4_core mlx4_en]"},
		{names: "e1000", cmdline: `ro e1000.a=1 e1000.b="x y" nvme.c -- e1000.d`, inserted: `[e1000 a=1 b="x y"]`},
		{names: "xfs", inserted: "[]", err: "xfs is not in this image; add it to --modules"},
		{names: "crc32c-intel", inserted: "[]", err: "this image is for Linux 0.1, but " + release()},
	} {
		l, inserted := fakeKernel(t, c.cmdline)
		var message string
		for name := range strings.FieldsSeq(c.names) {
			if err := l.loadAny(t.Context(), name); err != nil {
				message = err.Error()
			}
		}
		if fmt.Sprint(*inserted) != c.inserted || !strings.Contains(message, c.err) || c.err == "" && message != "" {
			t.Errorf("%s: inserted %v, error %q; want %s, %q", c.names, *inserted, message, c.inserted, c.err)
		}
	}
}

func TestLoadSuitsTheProcessor(t *testing.T) {
	for features, want := range map[string]string{"0001,0094,00C0": "[crc32c_intel crc32c_generic]", "0001,00C0": "[crc32c_generic]"} {
		l, inserted := fakeKernel(t, "")
		l.processor = func() string { return "cpu:type:x86,ven0002fam000Fmod006B:feature:," + features }
		l.insert = func(name, _ string) error {
			*inserted = append(*inserted, name)
			return nil
		}
		if err := l.loadAny(t.Context(), "crypto-crc32c"); err != nil || fmt.Sprint(*inserted) != want {
			t.Errorf("with features %s: inserted %v, error %v; want %s", features, *inserted, err, want)
		}
	}
}

func TestDrivers(t *testing.T) {
	sysfs := t.TempDir()
	for device, alias := range map[string]string{
		"0000:00:01.0": "pci:v0000144Dd0000A808sv0sd0bc01sc08i02",
		"0000:00:02.0": "pci:v00008086d0000100Esv0sd0bc02sc00i00",
		"0000:00:03.0": "pci:v000010ECd00008139sv0sd0bc02sc00i00",
	} {
		dir := filepath.Join(sysfs, "bus/pci/devices", device)
		if err := os.MkdirAll(dir, 0o755); err != nil {
			t.Fatal(err)
		}
		if err := os.WriteFile(dir+"/modalias", []byte(alias+"\n"), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	for cmdline, want := range map[string]string{"": "[e1000 nvme]", "modprobe.blacklist=x,e1000": "[nvme]"} {
		l, inserted := fakeKernel(t, cmdline)
		var said string
		d := &Drivers{loader: l, sysfs: sysfs, tried: map[string]bool{}, log: func(_ bool, line string) { said += line + "\n" }}
		d.scan(t.Context(), "pci", true)
		d.scanAll(t.Context())
		if fmt.Sprint(*inserted) != want || strings.Count(said, "no driver for the network card 10ec:8139 at 0000:00:03.0") != 1 {
			t.Errorf("%q: inserted %v, want %s; said\n%s", cmdline, *inserted, want, said)
		}
	}
}

func TestOrdinarySystemUsesModprobe(t *testing.T) {
	dir := t.TempDir()
	script := "#!/bin/sh\n[ \"$2\" = present ] || { echo \"Module $2 not found\" >&2; exit 1; }\n"
	if err := os.WriteFile(dir+"/modprobe", []byte(script), 0o755); err != nil {
		t.Fatal(err)
	}
	t.Setenv("PATH", dir)
	if err := Load(t.Context(), "present"); err != nil {
		t.Error(err)
	}
	if err := Load(t.Context(), "absent", "present"); err == nil || !strings.Contains(err.Error(), "Module absent not found") {
		t.Errorf("got %v", err)
	}
}
