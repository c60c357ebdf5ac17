// Package test runs the built commands as users do: in network namespaces
// against real servers, and in guests on Debian's kernel.
package test

import (
	"encoding/json"
	"testing"

	"github.com/iscsiboot/iscsiboot/internal/lab"
)

func TestMain(m *testing.M) { lab.Main(m) }

const (
	hostName = "iqn.2026-01.com.example:host"
	rootName = "iqn.2026-01.com.example:root"
	dataName = "iqn.2026-01.com.example:data"

	example = "../docs/examples/"

	asHost = "rd.iscsi.initiator=" + hostName
)

// agent runs iscsiboot on h, whatever this machine's kernel command line is.
func agent(t *testing.T, h *lab.Host, args ...string) lab.Result {
	t.Helper()
	return h.With(t).Run(append([]string{lab.Binary(t, "iscsiboot"), "--cmdline", ""}, args...)...)
}

// output is the union of the commands' JSON, spelled out again here so that a
// renamed field fails a test.
type output struct {
	Initiator  string
	Candidates []candidate
	Device     string
	LUNs       []unit
	Sessions   []struct {
		ID     int
		Target string
		Host   string
		State  string
		Ours   bool
		LUNs   []unit
	}
	Timings map[string]int `json:"timings_ms"`
	Error   struct{ Stage, Message, Code string }
}

type candidate struct {
	Host     string
	Port     int
	LinuxLUN int `json:"linux_lun"`
	Target   string
	Source   string
}

type unit struct {
	LUN                          string
	LinuxLUN                     int `json:"linux_lun"`
	Type, Device, Vendor, Serial string
	Bytes                        int64
}

// decode reads the JSON of a command that ended with code.
func decode(t *testing.T, r lab.Result, code int) output {
	t.Helper()
	expect(t, r, code)
	var out output
	if err := json.Unmarshal([]byte(r.Stdout), &out); err != nil {
		t.Fatalf("%v in %v", err, r)
	}
	return out
}
