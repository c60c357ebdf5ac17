package hook

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/iscsiboot/iscsiboot/boot"
	"github.com/iscsiboot/iscsiboot/internal/linux/rundir"
	"github.com/iscsiboot/iscsiboot/internal/linux/sysfs"
	"github.com/iscsiboot/iscsiboot/internal/settings"
	"github.com/iscsiboot/iscsiboot/internal/settings/textfile"
	"github.com/iscsiboot/iscsiboot/internal/system/console"
	"github.com/iscsiboot/iscsiboot/rootpath"
)

// gatheredFile is the configuration file followed by the image's own words. It
// may hold secrets, so each process has its own, and removes it.
func gatheredFile() string { return fmt.Sprintf("%s/settings-%d.conf", rundir.Path, os.Getpid()) }

func forgetGathered() { _ = os.Remove(gatheredFile()) } // most images need none

// hook is the settings of a boot under dracut or initramfs-tools.
type hook struct {
	*settings.Settings
	// config has the sources that they came from.
	config boot.Config
	// off is iscsiboot=0, for a host whose root=dhcp means NFS, say.
	off bool
}

// loadHook returns what it could read, even with an error.
func loadHook(typed []string) (hook, error) {
	kernel := sysfs.Read("/proc/cmdline") // settings.Load reports its absence
	files, _ := filepath.Glob("/etc/cmdline.d/*.conf")
	words := imageWords(append(files, "/etc/cmdline"))
	// initramfs-tools exports these from its own files, unless the kernel has them.
	for _, key := range []string{"root", "ip"} {
		if value := os.Getenv(strings.ToUpper(key)); value != "" && !strings.Contains(" "+kernel, " "+key+"=") {
			words = append(words, key+"="+value)
		}
	}
	h := hook{
		config: boot.Config{Initramfs: true, Settings: typed},
		off:    slices.Contains(append(strings.Fields(kernel), words...), "iscsiboot=0"),
	}
	var gatherErr error
	if words = slices.DeleteFunc(words, isForeign); len(words) > 0 {
		if gatherErr = gather(words); gatherErr == nil {
			h.config.ConfigFile = gatheredFile()
		}
	}
	var err error
	if h.Settings, err = settings.Load(settings.Sources{Boot: true, Flags: typed, File: h.config.ConfigFile}); h.Root == rootLink {
		// This is dracut's way to say that netroot= names the root.
		h.Root, h.config.Settings = "", append([]string{"root="}, typed...)
	}
	return h, errors.Join(gatherErr, err)
}

// imageWords reads dracut's files of command line words.
func imageWords(files []string) (words []string) {
	for _, file := range files {
		text, _ := os.ReadFile(file)
		lines, err := textfile.Lines(text)
		if err != nil {
			console.Error("warning: " + file + " is ignored: " + err.Error())
		}
		for _, line := range lines {
			quoted := false
			for _, word := range strings.FieldsFunc(line, func(r rune) bool {
				quoted = quoted != (r == '"')
				return !quoted && r <= ' '
			}) {
				if word[0] == '#' {
					break
				}
				words = append(words, word)
			}
		}
	}
	return words
}

// isForeign reports whether a word is for another program. The configuration
// file would refuse it.
func isForeign(word string) bool {
	name, _, _ := strings.Cut(strings.TrimPrefix(word, `"`), "=")
	for _, k := range settings.Keys() {
		if own, _, _ := strings.Cut(k.Form, "="); own == name || slices.Contains(k.Aliases, name) {
			return false
		}
	}
	return !strings.HasPrefix(name, "iscsiboot.")
}

// gather writes gatheredFile, whose first lines keep their numbers.
func gather(words []string) error {
	const maxFile = 1 << 20
	lines, err := textfile.Read(settings.DefaultFile, maxFile)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if err := os.MkdirAll(rundir.Path, 0o755); err != nil {
		return err
	}
	return os.WriteFile(gatheredFile(), []byte(strings.Join(append(lines, words...), "\n")), 0o600)
}

func (h hook) rootIsLUN() bool { return !h.RootIsFileSystem() }

// asked reports whether this boot is ours. A faulty root path asks for iSCSI as
// much as a sound one; any other slip must not hold up a local disk.
func (h hook) asked(loadErr error) bool {
	var syntax *rootpath.SyntaxError
	return !h.off && (h.AsksForISCSI() || errors.As(loadErr, &syntax) || h.Root != "" && h.rootIsLUN())
}
