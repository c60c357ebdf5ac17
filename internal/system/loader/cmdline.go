package loader

import (
	"slices"
	"strings"

	"github.com/iscsiboot/iscsiboot/internal/linux/sysfs"
	"github.com/iscsiboot/iscsiboot/internal/settings"
	"github.com/iscsiboot/iscsiboot/internal/system/loader/menu"
	"github.com/iscsiboot/iscsiboot/internal/system/rootfs"
)

// withWords adds words for the kernel, which must come before those for init.
func withWords(cmdline string, words ...string) string {
	fields := settings.Fields(cmdline)
	end := slices.Index(fields, "--")
	if end < 0 {
		end = len(fields)
	}
	return strings.Join(slices.Insert(fields, end, words...), " ")
}

// bareCmdline is for a kernel that no file names. Its root is the one that the settings
// name, or else the file system with an init, and its console is ours.
func bareCmdline(s *settings.Settings, mounted []rootfs.Mounted, kernel menu.Volume) string {
	var root string
	for _, m := range mounted {
		if _, err := rootfs.FindInit(m.Dir, ""); err == nil && (root == "" || m.Dir == kernel.Dir) {
			root = m.Word
		}
	}
	if s.RootIsFileSystem() {
		root = "root=" + s.Root
	}
	words := []string{root, "rootfstype=" + s.RootFSType, "rootflags=" + s.RootFlags, "ro"}
	if s.ReadWrite {
		words[3] = "rw"
	}
	for _, field := range settings.Fields(sysfs.Read("/proc/cmdline")) {
		if strings.HasPrefix(field, "console=") {
			words = append(words, field)
		}
	}
	// A value with a space or a quote could carry init= past iscsiboot.lock.
	return strings.Join(slices.DeleteFunc(words, func(w string) bool {
		return w == "" || strings.HasSuffix(w, "=") || strings.ContainsFunc(w, func(r rune) bool { return r <= ' ' || r == '"' || r > '~' })
	}), " ")
}
