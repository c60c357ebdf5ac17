// Package slptest gives tests the exchanges that were recorded with OpenSLP.
package slptest

import (
	"encoding/hex"
	"encoding/json"
	"os"
	"path/filepath"
	"testing"
)

// The recordings.
const (
	ServiceAgent   = "service-agent"
	DirectoryAgent = "directory-agent"
)

// Exchange is a request and OpenSLP's reply, which is empty for silence.
type Exchange struct {
	Name           string
	Via            string // udp, multicast or tcp
	Request, Reply Bytes
}

// Bytes is hexadecimal in JSON.
type Bytes []byte

// UnmarshalText implements [encoding.TextUnmarshaler].
func (b *Bytes) UnmarshalText(text []byte) (err error) {
	*b, err = hex.AppendDecode(nil, text)
	return err
}

// Load returns the exchanges of the given recordings.
func Load(t testing.TB, recordings ...string) []Exchange {
	t.Helper()
	var all []Exchange
	for _, name := range recordings {
		var exchanges []Exchange
		if err := json.Unmarshal(read(t, name+".json"), &exchanges); err != nil || len(exchanges) == 0 {
			t.Fatalf("%s: %d exchanges, %v", name, len(exchanges), err)
		}
		all = append(all, exchanges...)
	}
	return all
}

// Registrations returns the file that OpenSLP served.
func Registrations(t testing.TB) string {
	t.Helper()
	return string(read(t, "registrations.txt"))
}

// read looks upwards from the package under test.
func read(t testing.TB, name string) []byte {
	t.Helper()
	dir, err := os.Getwd()
	for ; err == nil && dir != "/"; dir = filepath.Dir(dir) {
		if data, err := os.ReadFile(filepath.Join(dir, "testdata", "slp", name)); err == nil {
			return data
		}
	}
	t.Fatalf("testdata/slp/%s not found", name)
	return nil
}
