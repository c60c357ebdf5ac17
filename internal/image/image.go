// Package image builds a stand-alone initramfs: the agent, kernel modules with
// their index and firmware, and settings. Equal inputs give equal bytes.
package image

import (
	"bytes"
	"debug/elf"
	"fmt"
	"maps"
	"os"
	"path"
	"path/filepath"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/iscsiboot/iscsiboot/internal/linux/kmod"
)

// Options says what goes into an image.
type Options struct {
	Root          string   // holds lib/modules or usr/lib/modules
	KernelVersion string   // empty means the running kernel, or else the only one
	Agent         string   // the iscsiboot program, or "none"
	Modules       []string // drivers and file systems; empty means the common ones
	Config        string   // a settings file, or empty
	Compress      string   // one of Compressions
	IPsec         bool     // add charon and the modules for ESP
	Loader        bool     // the agent is iscsiboot-loader, which also reads an EFI system partition
}

// noAgent asks for an image without programs, to append to another builder's.
const noAgent = "none"

// Image is a finished initramfs.
type Image struct {
	Data        []byte
	Private     bool // it holds settings, which may hold secrets
	Kernel      string
	Compression string
	Modules     []string
	Running     string   // the release of the build host's kernel
	NoModule    []string // common modules that the kernel lacks
	NoFirmware  []string // modules that name firmware, none of which was found
}

// Build makes an image in memory.
func Build(o Options) (*Image, error) {
	files := make(map[string]file)
	var machine elf.Machine
	if o.Agent != noAgent {
		agent, m, err := readAgent(o.Agent)
		if err != nil {
			return nil, err
		}
		files["init"], machine = file{agent, 0o755}, m
		// By systemd's convention, this file tells programs that they are in an initramfs.
		files["etc/initrd-release"] = file{[]byte("ID=iscsiboot\nNAME=iscsiboot\n"), 0o644}
	}
	if o.Config != "" {
		config, err := os.ReadFile(o.Config)
		if err != nil {
			return nil, fmt.Errorf("read the settings: %w", err)
		}
		files["etc/iscsiboot.conf"] = file{config, 0o600}
	}

	var host unix.Utsname
	_ = unix.Uname(&host) // fails only for a bad pointer
	running := unix.ByteSliceToString(host.Release[:])
	dir, err := findKernel(o.Root, o.KernelVersion, running)
	if err != nil {
		return nil, err
	}
	t, err := openTree(dir)
	if err != nil {
		return nil, err
	}
	s, err := selectModules(t, o)
	if err != nil {
		return nil, err
	}
	img := &Image{
		Private: o.Config != "", Kernel: s.index.Kernel, Running: running, Compression: o.Compress,
		Modules: slices.Sorted(maps.Keys(s.data)), NoModule: s.absent,
	}
	for _, name := range img.Modules {
		if f, err := elf.NewFile(bytes.NewReader(s.data[name])); err == nil && o.Agent != noAgent && !runs(f.Machine, machine) {
			return nil, fmt.Errorf("the agent %s is for %v, but the kernel is for %v; give --agent one built with the kernel's GOARCH", o.Agent, machine, f.Machine)
		}
		files[path.Join(kmod.Dir[1:], name+".ko")] = file{s.data[name], 0o644}
	}
	if o.IPsec {
		if err := addCharon(files, o.Root, s.machine()); err != nil {
			return nil, err
		}
	}
	files[kmod.IndexFile[1:]] = file{s.index.Encode(), 0o644}
	if img.NoFirmware, err = s.addFirmware(files, o.Root); err != nil {
		return nil, err
	}

	data, err := archive(files)
	if err != nil {
		return nil, fmt.Errorf("write the archive: %w", err)
	}
	if img.Compression == "auto" {
		img.Compression = chooseCompression(o.Root, dir)
	}
	if img.Data, err = compress(img.Compression, data); err != nil {
		return nil, fmt.Errorf("compress the archive: %w", err)
	}
	return img, nil
}

// runs reports whether a kernel for one machine can run a program for another.
func runs(kernel, program elf.Machine) bool {
	return kernel == program || kernel == elf.EM_X86_64 && program == elf.EM_386 || kernel == elf.EM_AARCH64 && program == elf.EM_ARM
}

func readAgent(name string) ([]byte, elf.Machine, error) {
	data, err := os.ReadFile(name)
	if err != nil {
		return nil, 0, fmt.Errorf("read the agent: %w", err)
	}
	f, err := elf.NewFile(bytes.NewReader(data))
	if err != nil {
		return nil, 0, fmt.Errorf("the agent %s is not a Linux program: %w", name, err)
	}
	if slices.ContainsFunc(f.Progs, func(p *elf.Prog) bool { return p.Type == elf.PT_INTERP }) {
		return nil, 0, fmt.Errorf("the agent %s is dynamically linked, and an image has no libraries; build it again with CGO_ENABLED=0 before go build or go install, or give --agent a static one", name)
	}
	return data, f.Machine, nil
}

// WriteFile replaces name in one step, so that a boot server never hands out
// half an image. A symbolic link is followed.
func (img *Image) WriteFile(name string) (err error) {
	if target, err := filepath.EvalSymlinks(name); err == nil {
		name = target
	}
	if info, err := os.Stat(name); err == nil && !info.Mode().IsRegular() {
		return fmt.Errorf("%s is not a regular file", name)
	}
	f, err := os.CreateTemp(filepath.Dir(name), "."+filepath.Base(name)+".*")
	if err != nil {
		return err
	}
	defer func() {
		if err != nil {
			_ = f.Close()
			_ = os.Remove(f.Name())
		}
	}()
	if _, err := f.Write(img.Data); err != nil {
		return err
	}
	if !img.Private {
		if err := f.Chmod(0o644); err != nil {
			return err
		}
	}
	if err := f.Sync(); err != nil {
		return err
	}
	if err := f.Close(); err != nil {
		return err
	}
	return os.Rename(f.Name(), name)
}
