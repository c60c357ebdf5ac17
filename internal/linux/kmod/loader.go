package kmod

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/iscsiboot/iscsiboot/internal/linux/sysfs"
	"github.com/iscsiboot/iscsiboot/internal/stage/cause"
)

// loader loads the modules of an image.
type loader struct {
	index   *Index
	options options
	insert  func(name, parameters string) error
	loaded  func(name string) bool
	// processor returns the modalias that lists its features, or "".
	processor func() string
}

func newLoader() (*loader, error) {
	text, err := os.ReadFile(IndexFile)
	if err != nil {
		return nil, err
	}
	index, err := parseIndex(text)
	if err != nil {
		return nil, err
	}
	return &loader{index: index, options: parseOptions(sysfs.Read("/proc/cmdline")), insert: insert, loaded: loaded, processor: processor}, nil
}

// unfit reports whether a module is for processors with features that this one
// lacks. The kernel would refuse it only after verifying and linking it.
func (l *loader) unfit(module string) bool {
	if !slices.ContainsFunc(l.index.Aliases, func(a Alias) bool { return a.Module == module && strings.HasPrefix(a.Pattern, "cpu:") }) {
		return false
	}
	alias := l.processor()
	return alias != "" && !slices.Contains(l.index.Resolve(alias), module)
}

// loadAny succeeds when one module that answers to name is loaded. It tries
// all that suit the processor: crc32c, for one, is a generic module and a faster one.
func (l *loader) loadAny(ctx context.Context, name string) error {
	return l.loadAlias(ctx, name, nil)
}

func (l *loader) loadAlias(ctx context.Context, name string, parents []string) error {
	modules := l.index.Resolve(name)
	if len(modules) == 0 {
		return cause.Errorf(cause.NoModule, "kernel module %s is not in this image; add it to --modules of iscsiboot-mkinitramfs", name)
	}
	if slices.ContainsFunc(modules, l.present) {
		return nil
	}
	if fit := slices.DeleteFunc(slices.Clone(modules), l.unfit); len(fit) > 0 {
		modules = fit
	}
	var errs []error
	for _, module := range modules {
		if err := l.load(ctx, module, parents); err != nil {
			errs = append(errs, err)
		}
	}
	if len(errs) < len(modules) {
		return nil
	}
	return errs[0]
}

func (l *loader) present(name string) bool { return l.index.Modules[name].Builtin || l.loaded(name) }

// load loads one module. Parents are the modules waiting for it, which soft
// dependencies may name again.
func (l *loader) load(ctx context.Context, name string, parents []string) error {
	if slices.Contains(parents, name) || l.present(name) {
		return nil
	}
	m := l.index.Modules[name]
	parents = append(parents, name)
	for _, soft := range m.Before {
		_ = l.loadAlias(ctx, soft, parents)
	}
	for _, needed := range m.Needs {
		if err := l.load(ctx, needed, parents); err != nil {
			return err
		}
	}
	if err := ctx.Err(); err != nil {
		return fmt.Errorf("load kernel module %s: %w", name, err)
	}
	if err := l.insert(name, l.options.parameters[name]); err != nil {
		if running := release(); running != l.index.Kernel {
			return cause.Errorf(cause.NoModule, "cannot load kernel module %s (%w): this image is for Linux %s, but %s is running; build it with --kernel-version %[4]s",
				name, err, l.index.Kernel, running)
		}
		return cause.Errorf(cause.NoModule, "cannot load kernel module %s: %w; the kernel log may say why", name, err)
	}
	for _, soft := range m.After {
		_ = l.loadAlias(ctx, soft, parents)
	}
	return nil
}

func insert(name, parameters string) error {
	f, err := os.Open(filepath.Join(Dir, name+".ko"))
	if err != nil {
		return err
	}
	defer f.Close()
	// The kernel notices a second load only after it has read and verified the
	// whole file, so callers take turns. Without the lock it is merely slower.
	_ = unix.Flock(int(f.Fd()), unix.LOCK_EX)
	if loaded(name) {
		return nil
	}
	for {
		switch err := unix.FinitModule(int(f.Fd()), parameters, 0); {
		case errors.Is(err, unix.EINTR):
		case errors.Is(err, unix.EEXIST):
			return nil
		default:
			return err
		}
	}
}

func processor() string { return sysfs.Text("/sys/devices/system/cpu", "modalias") }
