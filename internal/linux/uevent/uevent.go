// Package uevent receives the kernel's announcements of devices that come,
// change and go. Listen first, then look at sysfs, and no device is missed.
package uevent

import "strings"

// Overflow is the Action of the Event that stands for lost events. Its other
// fields are empty; the receiver must look at sysfs again.
const Overflow = "overflow"

// Event is one announcement.
type Event struct {
	Action    string // "add", "remove", "change", "bind" and so on, or Overflow
	Subsystem string // "block", "net", "pci"
	DevPath   string // below /sys, with a leading slash

	// Vars holds every variable, such as DEVNAME, DEVTYPE and MODALIAS.
	Vars map[string]string
}

// Concerns reports whether a receiver that watches subsystem should look again.
func (e Event) Concerns(subsystem string) bool {
	return e.Subsystem == subsystem || e.Action == Overflow
}

// parse decodes "action@devpath", followed by KEY=value strings, each ended by NUL.
func parse(message []byte) (Event, bool) {
	header, rest, _ := strings.Cut(string(message), "\x00")
	if !strings.Contains(header, "@") {
		return Event{}, false
	}
	vars := make(map[string]string)
	for field := range strings.SplitSeq(rest, "\x00") {
		if key, value, ok := strings.Cut(field, "="); ok {
			vars[key] = value
		}
	}
	e := Event{Action: vars["ACTION"], Subsystem: vars["SUBSYSTEM"], DevPath: vars["DEVPATH"], Vars: vars}
	return e, e.Action != "" && e.DevPath != ""
}
