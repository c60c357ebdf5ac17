package settings

import (
	"encoding/base64"
	"encoding/hex"
	"errors"
	"time"

	"github.com/iscsiboot/iscsiboot/rootpath"
)

const (
	maxIPsecValue               = 1024
	shortestRekey, longestRekey = 5 * time.Second, 30 * 24 * time.Hour
)

// IPsec is on if it has a Key.
type IPsec struct {
	Key        rootpath.Secret
	ID, PeerID string
	Rekey      time.Duration
	// Mode and IKE are as the keys spell them, or empty for transport and 2.
	Mode, IKE string
}

// setPSK reads a key as swanctl.conf does.
func setPSK(p *parser, v string) (err error) {
	key := []byte(v)
	switch v[:min(2, len(v))] {
	case "0x", "0X":
		key, err = hex.DecodeString(v[2:])
	case "0s", "0S":
		key, err = base64.StdEncoding.DecodeString(v[2:])
	}
	if err != nil || len(key) == 0 || len(key) > maxIPsecValue { // err would quote the key
		return errors.New("a key is 1 to 1024 bytes: text, 0x and pairs of hex digits, or 0s and base64")
	}
	p.s.Policy.IPsec.Key = rootpath.Secret(key)
	return nil
}

func parseIdentity(v string, to *string) error {
	if v == "" || len(v) > maxIPsecValue {
		return errors.New("an identity has 1 to 1024 bytes, such as host.example.com")
	}
	*to = v
	return nil
}

func setRekey(p *parser, v string) error {
	rekey := &p.s.Policy.IPsec.Rekey
	if err := parseTime(v, rekey); err != nil || *rekey >= shortestRekey && *rekey <= longestRekey {
		return err
	}
	return errors.New("it must be between 5s and 720h")
}

// check refuses half a set-up, which would otherwise run in clear.
func (c IPsec) check() error {
	if c.Key == "" && c != (IPsec{}) {
		return errors.New("the iscsiboot.ipsec settings need a key; set iscsiboot.ipsec.psk")
	}
	return nil
}
