package ibft

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"runtime"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/iscsiboot/iscsiboot/internal/linux/kmod"
)

const (
	firmwareDir = "/sys/firmware"
	driver      = "iscsi_ibft"
)

// Find returns this host's table, or nil if it has none. It loads the kernel's
// driver only where a table may lie outside ACPI; with expected set, it does
// not take the kernel log's word that none does.
func Find(ctx context.Context, expected bool) (*Table, error) {
	t, err := readFirmware(firmwareDir)
	// Only a PC BIOS can leave a table in low memory, as iPXE does there.
	bios := (runtime.GOARCH == "amd64" || runtime.GOARCH == "386") && unix.Access(firmwareDir+"/efi", unix.F_OK) != nil
	if t != nil || err != nil || !bios || os.Geteuid() != 0 || !expected && kernelSawNone() {
		return t, err
	}
	if err := kmod.Load(ctx, driver); err != nil && expected {
		return nil, err
	}
	return readFirmware(firmwareDir)
}

// readFirmware is [Find] for a directory laid out like /sys/firmware, and loads no
// driver. It prefers ACPI's copy, whose LUNs are exact.
func readFirmware(dir string) (*Table, error) {
	var paths []string
	for _, signature := range signatures() { // Linux numbers the files if there are several
		paths = append(paths, dir+"/acpi/tables/"+signature, dir+"/acpi/tables/"+signature+"1")
	}
	for _, path := range paths {
		data, err := os.ReadFile(path)
		if errors.Is(err, fs.ErrNotExist) {
			continue
		} else if err != nil {
			return nil, err
		}
		t, err := parseTable(data)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", path, err)
		}
		return t, nil
	}
	t, err := readSysfs(dir + "/ibft")
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	return t, err
}

// kernelSawNone reports whether the kernel log proves that low memory holds no
// table. Reading its first lines costs far less than loading the driver.
func kernelSawNone() bool {
	fd, err := unix.Open("/dev/kmsg", unix.O_RDONLY|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	if err != nil {
		return false
	}
	defer unix.Close(fd)
	record := make([]byte, 8192)
	return logShowsNone(func() string {
		n, _ := unix.Read(fd, record)
		return string(record[:max(n, 0)])
	})
}

// logShowsNone takes records until next returns "". From 5.15 on, Linux logs
// "iBFT found at" as it sets memory up, which is before it lists the zones.
func logShowsNone(next func() string) bool {
	version := 0
	for record := next(); record != ""; record = next() {
		if _, release, ok := strings.Cut(record, ";Linux version "); ok {
			majorText, rest, _ := strings.Cut(release, ".")
			minorText, _, _ := strings.Cut(rest, ".")
			major, _ := strconv.Atoi(majorText)
			minor, _ := strconv.Atoi(minorText)
			version = 1000*major + minor
		}
		switch {
		case strings.Contains(record, "iBFT"):
			return false
		case strings.Contains(record, ";Zone ranges:"):
			return version >= 5015
		case version == 0 && !strings.Contains(record, ",0,-"):
			return false // its time is not 0, so the start of the log is gone
		}
	}
	return false
}
