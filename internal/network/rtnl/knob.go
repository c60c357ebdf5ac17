package rtnl

import (
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/iscsiboot/iscsiboot/internal/linux/sysfs"
)

// Knob is a file that holds a kernel setting.
type Knob string

// BondOption is an option of a bond. Sysfs takes them as modprobe and the
// kernel command line spell them, where netlink would need a table of each.
func BondOption(bond, name string) Knob { return Knob("/sys/class/net/" + bond + "/bonding/" + name) }

// Sysctl4 is one of a link's IPv4 settings.
func Sysctl4(link, name string) Knob { return Knob("/proc/sys/net/ipv4/conf/" + link + "/" + name) }

// Sysctl6 is one of a link's IPv6 settings.
func Sysctl6(link, name string) Knob { return Knob("/proc/sys/net/ipv6/conf/" + link + "/" + name) }

// Get returns "" if there is no such setting.
func (k Knob) Get() string { return sysfs.Text(string(k), "") }

// Set changes the setting.
func (k Knob) Set(value string) error {
	f, err := os.OpenFile(string(k), os.O_WRONLY, 0)
	if err == nil {
		defer f.Close()
		_, err = f.WriteString(value)
	}
	if err != nil {
		return fmt.Errorf("set %s=%s: %w", k[strings.LastIndexByte(string(k), '/')+1:], value, errors.Unwrap(err))
	}
	return nil
}
