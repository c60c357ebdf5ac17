package lab

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
)

// A Kernel is Debian's current kernel, unpacked and never installed.
type Kernel struct {
	Version string // as uname -r prints it
	Root    string // holds boot and lib/modules
	Vmlinuz string
	// Vmlinux is Vmlinuz decompressed, which QEMU enters through PVH.
	Vmlinux string
}

// DebianKernel returns the kernel that linux-image-amd64 stands for, or the
// package that ISCSIBOOT_LAB_KERNEL names.
func DebianKernel(t T) Kernel {
	t.Helper()
	NeedsGuest(t)
	Need(t, "depmod", "kmod")
	Need(t, "xz", "xz-utils")
	root := Package(t, kernelPackage())
	k, err := findKernel(root)
	check(t, err)
	return k
}

func kernelPackage() string { return cmp.Or(os.Getenv("ISCSIBOOT_LAB_KERNEL"), "linux-image-amd64") }

// KernelFor is DebianKernel for a GOARCH. A foreign kernel has no Vmlinux, and
// none of depmod's files.
func KernelFor(t T, arch string) Kernel {
	t.Helper()
	if native(arch) {
		return DebianKernel(t)
	}
	NeedsGuest(t)
	k, err := findKernel(foreignPackage(t, arch, foreign[arch].kernel))
	check(t, err)
	k.Vmlinux = ""
	return k
}

func findKernel(root string) (Kernel, error) {
	images, _ := filepath.Glob(filepath.Join(root, "boot", "vmlinuz-*"))
	if len(images) != 1 {
		return Kernel{}, fmt.Errorf("%s holds %d kernels, not one", root, len(images))
	}
	version := strings.TrimPrefix(filepath.Base(images[0]), "vmlinuz-")
	return Kernel{Version: version, Root: root, Vmlinuz: images[0], Vmlinux: filepath.Join(root, "boot", "vmlinux")}, nil
}

func prepareKernel(root string) error {
	k, err := findKernel(root)
	if err != nil {
		return err
	}
	if _, err := output(exec.Command("depmod", "--basedir", root, k.Version)); err != nil {
		return err
	}
	image, err := os.ReadFile(k.Vmlinuz)
	if err != nil {
		return err
	}
	// The setup header, in Linux's x86 boot protocol.
	const setupSects, payloadOffset, payloadLength = 0x1f1, 0x248, 0x24c
	if len(image) < payloadLength+4 {
		return fmt.Errorf("%s is no bzImage", k.Vmlinuz)
	}
	start := (int(image[setupSects])+1)*512 + int(binary.LittleEndian.Uint32(image[payloadOffset:]))
	// The payload ends in four bytes that give its size unpacked.
	end := start + int(binary.LittleEndian.Uint32(image[payloadLength:])) - 4
	if start > end || end > len(image) {
		return fmt.Errorf("%s has no whole payload", k.Vmlinuz)
	}
	tool := "xz"
	if bytes.HasPrefix(image[start:], []byte("\x28\xb5\x2f\xfd")) {
		tool = "zstd"
	}
	unpack := exec.Command(tool, "--decompress")
	unpack.Stdin = bytes.NewReader(image[start:end])
	elf, err := output(unpack)
	if err != nil {
		return err
	}
	return os.WriteFile(k.Vmlinux, []byte(elf), 0o644)
}
