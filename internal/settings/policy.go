package settings

import (
	"encoding/hex"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/iscsiboot/iscsiboot/internal/network/socks"
	"github.com/iscsiboot/iscsiboot/internal/policy"
	"github.com/iscsiboot/iscsiboot/rootpath"
)

// defaultQuarantine is short because a target that restarts may refuse the
// right secret for a moment, while the root disk waits.
const defaultQuarantine = 30 * time.Second

// Policy is whom to trust. iscsiboot.lock keeps all of it as the file has it.
type Policy struct {
	Allow, Believe []string
	Mutual         bool
	// Quarantine is negative if it is not set.
	Quarantine time.Duration
	Proxy      socks.Proxy
	DHCPKey    rootpath.Secret
	DHCPKeyID  uint32
	IPsec      IPsec
	Loader     Loader
	Lock       bool
}

func checkAllowed(_ *parser, v string) error {
	if _, err := parseRange(v); err == nil || parseDomain(v) != "" {
		return nil
	}
	return fmt.Errorf("%q is neither an address range (192.0.2.0/24) nor a DNS domain (example.com)", v)
}

func checkRange(_ *parser, v string) error {
	_, err := parseRange(v)
	return err
}

func parseRange(v string) (netip.Prefix, error) {
	text := withoutBrackets(v)
	if addr, err := netip.ParseAddr(text); err == nil {
		return addr.Unmap().WithZone("").Prefix(addr.Unmap().BitLen())
	}
	prefix, err := netip.ParsePrefix(text)
	if err != nil {
		return prefix, fmt.Errorf("%q is no address or range, such as 192.0.2.0/24", v)
	}
	return prefix.Masked(), nil
}

// parseDomain also takes .example.com and *.example.com. It returns "" for no domain.
func parseDomain(v string) string {
	name := strings.ToLower(strings.Trim(strings.TrimPrefix(v, "*."), "."))
	if portal, err := rootpath.ParsePortal(name); err != nil || portal.Host != name {
		return ""
	}
	return name
}

func setProxy(p *parser, v string) (err error) {
	p.s.Policy.Proxy, err = socks.Parse(v)
	return err
}

// setDHCPKey never quotes v: without its colon, all of it may be the secret.
func setDHCPKey(p *parser, v string) error {
	cutHex := func(s string) (string, bool) { return strings.CutPrefix(strings.ToLower(s), "0x") }
	number, secret, _ := strings.Cut(v, ":")
	base := 10
	if digits, found := cutHex(number); found {
		number, base = digits, 16
	}
	id, err := strconv.ParseUint(number, base, 32)
	if err != nil || secret == "" {
		return errors.New("write the key's number, a colon and the secret, such as 1:SECRET")
	}
	if digits, found := cutHex(secret); found {
		raw, err := hex.DecodeString(digits)
		if secret = string(raw); err != nil || secret == "" {
			return errors.New("a secret that starts with 0x needs pairs of hexadecimal digits after it")
		}
	}
	p.s.Policy.DHCPKeyID, p.s.Policy.DHCPKey = uint32(id), rootpath.Secret(secret)
	return nil
}

// Rules gives the policy in the form that is enforced.
func (s *Settings) Rules() policy.Rules {
	rules := policy.Rules{Mutual: s.Policy.Mutual, Quarantine: s.Policy.Quarantine}
	for _, v := range s.Policy.Allow {
		if prefix, err := parseRange(v); err == nil {
			rules.Ranges = append(rules.Ranges, prefix)
		} else {
			rules.Domains = append(rules.Domains, parseDomain(v))
		}
	}
	for _, v := range s.Policy.Believe {
		prefix, _ := parseRange(v) // it has been checked
		rules.Believed = append(rules.Believed, prefix)
	}
	if rules.Quarantine < 0 && (rules.Mutual || len(s.Policy.Allow)+len(s.Policy.Believe) > 0) {
		rules.Quarantine = defaultQuarantine
	}
	rules.Proofs = []rootpath.Credentials{s.Login.Complete(s.Login.Credentials, File), s.Login.Discovery}
	for i, path := range s.Paths {
		rules.Proofs = append(rules.Proofs, s.Login.Complete(s.Login.CredentialsFor(path.Credentials, s.SourceOfPath(i)), s.SourceOfPath(i)))
	}
	return rules
}

// keepLocked undoes what stronger sources did to a locked file's
// safeguards beyond [Policy]: the kernel command line arrives over the same network as a rogue's answers.
func (s *Settings) keepLocked(file *Settings) {
	if !file.Policy.Lock {
		return
	}
	reverse := func(c *rootpath.Credentials, to rootpath.Credentials) (changed bool) {
		changed = c.ReverseUser != to.ReverseUser || c.ReverseSecret != to.ReverseSecret
		c.ReverseUser, c.ReverseSecret = to.ReverseUser, to.ReverseSecret
		return changed
	}
	changed := []bool{
		reverse(&s.Login.Credentials, file.Login.Credentials),
		reverse(&s.Login.Discovery, file.Login.Discovery),
		!slices.Equal(s.Login.Algorithms, file.Login.Algorithms),
		s.Init != file.Init,
	}
	if slices.Contains(changed, true) {
		s.Warnings = append(s.Warnings, "iscsiboot.lock: init=, the CHAP hashes and the target's CHAP secret stay as the configuration file has them")
	}
	s.Init, s.Login.Algorithms = file.Init, file.Login.Algorithms
}
