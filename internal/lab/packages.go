package lab

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
)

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
	if name == kernelPackage() {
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
		if err := unpack(pkg+"="+version, dir, name == kernelPackage()); err != nil {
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
