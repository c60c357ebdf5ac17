package kmod

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/iscsiboot/iscsiboot/internal/linux/sysfs"
	"github.com/iscsiboot/iscsiboot/internal/linux/uevent"
	"github.com/iscsiboot/iscsiboot/internal/progress"
)

// Drivers loads an image's drivers for the hardware, as udev would.
type Drivers struct {
	*loader
	log    progress.Log
	sysfs  string
	events *uevent.Listener
	tried  map[string]bool // modules, and devices that were reported
}

// LoadDrivers loads the drivers of the network cards on the commonest buses
// and returns, so that DHCP can start. Watch does the rest. Outside an image
// the error is fs.ErrNotExist.
func LoadDrivers(ctx context.Context, log progress.Log) (*Drivers, error) {
	l, err := newLoader()
	if err != nil {
		return nil, err
	}
	events, err := uevent.Listen()
	if err != nil {
		return nil, err
	}
	d := &Drivers{loader: l, log: log, sysfs: "/sys", events: events, tried: make(map[string]bool)}
	d.scan(ctx, "pci", true)
	d.scan(ctx, "virtio", true)
	return d, nil
}

// Watch loads the drivers of all other devices, present and to come, until ctx
// ends. It may be called once.
func (d *Drivers) Watch(ctx context.Context) {
	defer d.events.Close()
	d.scanAll(ctx)
	for {
		e, err := d.events.Next(ctx)
		switch {
		case ctx.Err() != nil:
			return
		case err != nil:
			d.log.Infof("drivers: devices that appear from now on get no driver: %v", err)
			return
		case e.Action == uevent.Overflow:
			d.scanAll(ctx)
		case e.Action == "add" && e.Vars["MODALIAS"] != "":
			d.offer(ctx, d.sysfs+e.DevPath, e.Vars["MODALIAS"], false)
		}
	}
}

// FileSystems returns the file system modules in the image.
func (d *Drivers) FileSystems() []string {
	var names []string
	for _, a := range d.index.Aliases {
		if strings.HasPrefix(a.Pattern, "fs_") && !d.index.Modules[a.Module].Builtin && !slices.Contains(names, a.Module) {
			names = append(names, a.Module)
		}
	}
	return names
}

func (d *Drivers) scanAll(ctx context.Context) {
	buses, _ := os.ReadDir(d.sysfs + "/bus")
	for _, bus := range buses {
		// Processor features select hash modules, which are loaded when needed,
		// and a large machine has thousands of memory blocks.
		if name := bus.Name(); name != "cpu" && name != "memory" {
			d.scan(ctx, name, false)
		}
	}
}

func (d *Drivers) scan(ctx context.Context, bus string, networkOnly bool) {
	dir := filepath.Join(d.sysfs, "bus", bus, "devices")
	devices, _ := os.ReadDir(dir) // the bus may not exist
	for _, device := range devices {
		path := filepath.Join(dir, device.Name())
		if alias := sysfs.Text(path, "modalias"); alias != "" {
			d.offer(ctx, path, alias, networkOnly)
		}
	}
}

// offer loads every driver that claims the device.
func (d *Drivers) offer(ctx context.Context, device, alias string, networkOnly bool) {
	modules := d.index.Resolve(alias)
	if len(modules) == 0 {
		d.reportDriverless(device, alias)
	}
	for _, name := range modules {
		if d.tried[name] || networkOnly && !d.index.Modules[name].Network || d.present(name) {
			continue
		}
		d.tried[name] = true
		if d.options.blacklist[name] {
			d.log.Infof("drivers: leaving out %s, which the command line blacklists", name)
			continue
		}
		start := time.Now()
		if err := d.load(ctx, name, nil); err == nil {
			d.log.Debugf("drivers: loaded %s for %s in %s", name, filepath.Base(device), progress.Duration(time.Since(start)))
		} else if ctx.Err() == nil {
			d.log.Infof("drivers: %v", err)
		}
	}
}

// reportDriverless names an Ethernet card that nothing drives. Otherwise all
// that its owner would see is a wait for a link.
func (d *Drivers) reportDriverless(device, alias string) {
	const ethernetClass = "bc02sc00"
	if !strings.HasPrefix(alias, "pci:") || !strings.Contains(alias, ethernetClass) || d.tried[alias] {
		return
	}
	d.tried[alias] = true
	if _, err := os.Lstat(device + "/driver"); err == nil {
		return // built in
	}
	id := fmt.Sprintf("%.4s:%.4s", alias[min(len(alias), len("pci:v0000")):], alias[min(len(alias), len("pci:v00008086d0000")):])
	d.log.Infof("drivers: this image has no driver for the network card %s at %s; to use it, add its driver to --modules of iscsiboot-mkinitramfs",
		strings.ToLower(id), filepath.Base(device))
}
