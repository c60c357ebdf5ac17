package lab

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
)

// A Kernel is Debian's current kernel, unpacked and never installed.
type Kernel struct {
	Version string // as uname -r prints it
	Root    string // holds boot and lib/modules
	Vmlinuz string
	// Vmlinux is Vmlinuz decompressed, which QEMU enters through PVH.
	Vmlinux string
}

// DebianKernel returns the kernel that linux-image-amd64 stands for.
func DebianKernel(t T) Kernel {
	t.Helper()
	Need(t, "depmod", "kmod")
	Need(t, "xz", "xz-utils")
	root := Package(t, kernelPackage)
	k, err := findKernel(root)
	check(t, err)
	return k
}

const kernelPackage = "linux-image-amd64"

// Package returns the directory in which a Debian package lies unpacked,
// downloading it into the user's cache if need be. Nothing is installed, and
// its dependencies are not fetched.
func Package(t T, name string) string {
	t.Helper()
	mustBeIsolated(t)
	dir, err := once("package "+name, func() (string, error) { return fetch(name) })
	check(t, err)
	return dir
}

func cacheDir() (string, error) {
	dir, err := os.UserCacheDir()
	if err != nil {
		return "", err
	}
	dir = filepath.Join(dir, "iscsiboot-lab")
	return dir, os.MkdirAll(dir, 0o755)
}

// lockFile takes a lock that other processes see. Closing the file frees it.
func lockFile(path string, flags int) (*os.File, error) {
	f, err := os.OpenFile(path, os.O_CREATE|os.O_RDWR, 0o644)
	if err != nil {
		return nil, err
	}
	if err := syscall.Flock(int(f.Fd()), syscall.LOCK_EX|flags); err != nil {
		f.Close()
		return nil, fmt.Errorf("locking %s: %w", path, err)
	}
	return f, nil
}

// fetch keeps each version in a directory of its own, and a link to the current
// one that holds until apt's lists change.
func fetch(name string) (string, error) {
	cache, err := cacheDir()
	if err != nil {
		return "", err
	}
	link := filepath.Join(cache, name)
	lock, err := lockFile(link+".lock", 0)
	if err != nil {
		return "", err
	}
	defer lock.Close()

	if dir, err := filepath.EvalSymlinks(link); err == nil && !olderThan(link, "/var/lib/apt/lists") {
		return dir, nil
	}
	pkg := name
	if name == kernelPackage {
		if pkg, err = aptField(name, "Depends"); err != nil {
			return "", err
		}
	}
	version, err := aptField(pkg, "Version")
	if err != nil {
		return "", err
	}
	dir := filepath.Join(cache, pkg+"_"+strings.ReplaceAll(version, ":", "%"))
	if _, err := os.Stat(dir); err != nil {
		if err := unpack(pkg+"="+version, dir, name == kernelPackage); err != nil {
			return "", err
		}
	}
	return dir, errors.Join(os.RemoveAll(link), os.Symlink(filepath.Base(dir), link))
}

func olderThan(path, other string) bool {
	a, errA := os.Lstat(path)
	b, errB := os.Stat(other)
	return errA == nil && errB == nil && a.ModTime().Before(b.ModTime())
}

// aptField returns the first word of a field of the version apt would install.
func aptField(pkg, field string) (string, error) {
	out, err := outside("/", "apt-cache", "show", "--no-all-versions", pkg)
	if err != nil {
		return "", fmt.Errorf("%w(try apt-get update)", err)
	}
	for line := range strings.Lines(out) {
		if words := strings.Fields(line); len(words) > 1 && strings.HasPrefix(line, field+":") {
			return words[1], nil
		}
	}
	return "", fmt.Errorf("apt knows no %s of %s (try apt-get update)", field, pkg)
}

// unpack makes dir appear complete or not at all.
func unpack(spec, dir string, kernel bool) error {
	work := dir + ".partial"
	if err := errors.Join(os.RemoveAll(work), os.Mkdir(work, 0o755)); err != nil {
		return err
	}
	defer func() { _ = os.RemoveAll(work) }()
	if _, err := outside(work, "sh", "-ec", `apt-get -q download "$0"; dpkg -x ./*.deb root`, spec); err != nil {
		return fmt.Errorf("%w(try apt-get update)", err)
	}
	root := filepath.Join(work, "root")
	if kernel {
		if err := prepareKernel(root); err != nil {
			return err
		}
	}
	return os.Rename(root, dir)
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
	const setupSects, payloadOffset = 0x1f1, 0x248
	if len(image) < payloadOffset+4 {
		return fmt.Errorf("%s is no bzImage", k.Vmlinuz)
	}
	start := (int(image[setupSects])+1)*512 + int(binary.LittleEndian.Uint32(image[payloadOffset:]))
	xz := exec.Command("xz", "--decompress", "--single-stream")
	xz.Stdin = bytes.NewReader(image[min(start, len(image)):])
	elf, err := output(xz)
	if err != nil {
		return err
	}
	return os.WriteFile(k.Vmlinux, []byte(elf), 0o644)
}
