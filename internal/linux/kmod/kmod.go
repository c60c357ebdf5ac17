// Package kmod loads kernel modules: in an image from iscsiboot-mkinitramfs by
// the index that the builder left there, and elsewhere through modprobe.
package kmod

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/iscsiboot/iscsiboot/internal/linux/sysfs"
	"github.com/iscsiboot/iscsiboot/internal/stage/cause"
)

// Load loads modules, given by name or alias, with their dependencies. One that
// is built in or already loaded counts as loaded. It tries every name, and may
// be called from several goroutines.
func Load(ctx context.Context, names ...string) error {
	names = slices.DeleteFunc(slices.Clone(names), loaded)
	if len(names) == 0 {
		return nil
	}
	load := modprobe
	if l, err := newLoader(); err == nil {
		load = l.loadAny
	} else if !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	var errs []error
	for _, name := range names {
		errs = append(errs, load(ctx, name))
	}
	return errors.Join(errs...)
}

func release() string {
	var u unix.Utsname
	_ = unix.Uname(&u) // fails only for a bad pointer
	return unix.ByteSliceToString(u.Release[:])
}

func modprobe(ctx context.Context, name string) error {
	// A built-in module with parameters or a version has a directory but no state.
	if dir := "/sys/module/" + Canonical(name); unix.Access(dir, unix.F_OK) == nil && unix.Access(dir+"/holders", unix.F_OK) != nil {
		return nil
	}
	programs := []string{"modprobe", "/sbin/modprobe", "/usr/sbin/modprobe"}
	i := slices.IndexFunc(programs, func(p string) bool { _, err := exec.LookPath(p); return err == nil })
	if i < 0 {
		return cause.Errorf(cause.NoModule, "cannot load kernel module %s: there is no modprobe; install kmod, or append an image from iscsiboot-mkinitramfs --agent none to the initramfs", name)
	}
	if err := run(ctx, programs[i], "--", name); err != nil {
		return cause.Errorf(cause.NoModule, "cannot load kernel module %s (%w); install the modules of Linux %s, or add it to the initramfs", name, err, release())
	}
	return nil
}

// run returns the start of a program's output with its failure.
func run(ctx context.Context, program string, args ...string) error {
	cmd := exec.CommandContext(ctx, program, args...)
	// There may be no /dev/null yet, and an install script may leave a child behind.
	cmd.Stdin, cmd.WaitDelay = os.Stdin, time.Second
	output, err := cmd.CombinedOutput()
	if err != nil && !errors.Is(err, exec.ErrWaitDelay) {
		return fmt.Errorf("%w: %.4096s", err, strings.Join(strings.Fields(string(output)), " "))
	}
	return nil
}

func loaded(name string) bool {
	return sysfs.Text("/sys/module/"+Canonical(name), "initstate") == "live"
}
