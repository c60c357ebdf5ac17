package settings

import (
	"errors"
	"fmt"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/iscsiboot/iscsiboot/internal/iscsi"
	"github.com/iscsiboot/iscsiboot/internal/linux/iscsitcp"
	"github.com/iscsiboot/iscsiboot/rootpath"
)

// Login is how to log in and how to tune the session.
type Login struct {
	Credentials       rootpath.Credentials
	CredentialsSource Source
	// Fallback are those of iscsid.conf, which rank below all others.
	Fallback rootpath.Credentials
	// Discovery, if set, replaces Credentials for SendTargets.
	Discovery  rootpath.Credentials
	Algorithms []iscsi.Algorithm
	Alias      string
	Offer      iscsi.Offer
	// Patience is how long to wait for one response at first.
	Patience time.Duration
	Tuning   iscsitcp.Tuning

	// Locked says that only the file may name the secret that a target proves.
	Locked bool
}

func defaultLogin() Login {
	return Login{Offer: iscsi.DefaultOffer(), Patience: 30 * time.Second, Tuning: iscsitcp.DefaultTuning()}
}

func (l *Login) check() error {
	if err := l.Credentials.Check(); err != nil {
		return fmt.Errorf("%w; see rd.iscsi.username, rd.iscsi.password and their rd.iscsi.in. forms", err)
	}
	if err := l.Discovery.Check(); err != nil {
		return fmt.Errorf("discovery.sendtargets.auth: %w", err)
	}
	return nil
}

// CredentialsFor chooses between the credentials in a root path from source
// and those of the settings, for each direction. A path wins over keys beside
// it, as in dracut, but cannot turn mutual CHAP off.
func (l *Login) CredentialsFor(path rootpath.Credentials, source Source) rootpath.Credentials {
	if l.Locked && source != File {
		path.ReverseUser, path.ReverseSecret = "", ""
	}
	first, second := path, l.Credentials
	if source < l.CredentialsSource {
		first, second = second, first
	}
	if first.User == "" {
		first.User, first.Secret = second.User, second.Secret
	}
	if first.ReverseUser == "" {
		first.ReverseUser, first.ReverseSecret = second.ReverseUser, second.ReverseSecret
	}
	return first
}

// Complete adds what c lacks from Fallback. Firmware's targets have all that they need.
func (l *Login) Complete(c rootpath.Credentials, source Source) rootpath.Credentials {
	if c.User == "" && source != IBFT {
		c.User, c.Secret = l.Fallback.User, l.Fallback.Secret
	}
	if c.ReverseUser == "" && source != IBFT {
		c.ReverseUser, c.ReverseSecret = l.Fallback.ReverseUser, l.Fallback.ReverseSecret
	}
	return c
}

// setUser with no name takes back a weaker source's CHAP.
func setUser(p *parser, v string) error {
	if c := &p.s.Login.Credentials; v == "" && p.s.Login.CredentialsSource < p.source {
		*c = rootpath.Credentials{}
	}
	p.login().User = v
	return nil
}

func setReverseUser(p *parser, v string) error {
	if p.login().ReverseUser = v; v == "" {
		p.login().ReverseSecret = ""
	}
	return nil
}

// login returns the credentials for this source to change.
func (p *parser) login() *rootpath.Credentials {
	p.s.Login.CredentialsSource = p.source
	return &p.s.Login.Credentials
}

func setAlias(p *parser, v string) error {
	const maxAlias = 255 // RFC 7143 section 6.1
	if len(v) > maxAlias || !utf8.ValidString(v) || strings.ContainsRune(v, 0) {
		return fmt.Errorf("an alias is UTF-8 text of at most %d bytes", maxAlias)
	}
	p.s.Login.Alias = v
	return nil
}

// setParam applies one line of iscsid.conf.
func setParam(p *parser, param string) error {
	name, v, ok := strings.Cut(param, "=")
	if !ok {
		return errors.New("write rd.iscsi.param=NAME=VALUE")
	}
	name, v = strings.TrimSpace(name), strings.TrimSpace(v)
	if err := applyParam(p, name, v); err != nil {
		return fmt.Errorf("%s: %w", name, err)
	}
	return nil
}

func applyParam(p *parser, name, v string) error {
	const day = 24 * 60 * 60
	l := &p.s.Login
	folded := strings.ToLower(name)
	if field, ok := strings.CutPrefix(folded, "node.session.auth."); ok && field != "chap_algs" && field != "authmethod" {
		return setCredential(p.login(), field, v)
	}
	if field, ok := strings.CutPrefix(folded, "discovery.sendtargets.auth."); ok && field != "authmethod" {
		return setCredential(&l.Discovery, field, v)
	}
	var err error
	switch folded {
	case "node.session.auth.authmethod":
		// CHAP is on whenever the settings have credentials. This is only about iscsid.conf's.
		if p.noCHAP = strings.EqualFold(v, "None"); p.noCHAP && !p.locked {
			l.Fallback = rootpath.Credentials{}
		}
		fallthrough
	case "discovery.sendtargets.auth.authmethod":
		return parseChoice(v, new(string), "CHAP", "None")
	case "node.session.auth.chap_algs":
		l.Algorithms, err = iscsi.ParseAlgorithms(v)
		return err
	case "node.conn[0].iscsi.headerdigest":
		return parseDigests(v, &l.Offer.HeaderDigest)
	case "node.conn[0].iscsi.datadigest":
		return parseDigests(v, &l.Offer.DataDigest)
	case "node.conn[0].iscsi.maxrecvdatasegmentlength":
		return parseNumber(v, &l.Offer.MaxRecvDataSegmentLength, iscsi.MinLength, iscsi.MaxLength)
	case "node.session.iscsi.firstburstlength":
		return parseNumber(v, &l.Offer.FirstBurstLength, iscsi.MinLength, iscsi.MaxLength)
	case "node.session.iscsi.maxburstlength":
		return parseNumber(v, &l.Offer.MaxBurstLength, iscsi.MinLength, iscsi.MaxLength)
	case "node.session.iscsi.initialr2t":
		return parseSwitch(v, &l.Offer.InitialR2T)
	case "node.session.iscsi.immediatedata":
		return parseSwitch(v, &l.Offer.ImmediateData)
	case "node.session.iscsi.defaulttime2wait":
		return parseNumber(v, &l.Offer.DefaultTime2Wait, 0, 3600)
	case "node.conn[0].timeo.login_timeout":
		return parseTime(v, &l.Patience)
	case "node.session.timeo.replacement_timeout":
		return parseNumber(v, &l.Tuning.ReplacementTimeout, -1, iscsitcp.MaxReplacementTimeout)
	case "node.conn[0].timeo.noop_out_interval":
		return parseNumber(v, &l.Tuning.PingInterval, 0, day)
	case "node.conn[0].timeo.noop_out_timeout":
		return parseNumber(v, &l.Tuning.PingTimeout, 0, day)
	case "node.session.err_timeo.abort_timeout":
		return parseNumber(v, &l.Tuning.AbortTimeout, 0, day)
	case "node.session.err_timeo.lu_reset_timeout":
		return parseNumber(v, &l.Tuning.LUResetTimeout, 0, day)
	case "node.session.err_timeo.tgt_reset_timeout":
		return parseNumber(v, &l.Tuning.TargetResetTimeout, 0, day)
	case "node.session.cmds_max":
		return parseNumber(v, &l.Tuning.CommandsMax, 16, 2048)
	case "node.session.queue_depth":
		return parseNumber(v, &l.Tuning.QueueDepth, 1, 1024)
	}
	p.warn("iscsiboot has no %s; ignored; %s", name, insteadOfParam(name))
	return nil
}

func setCredential(c *rootpath.Credentials, field, v string) error {
	switch field {
	case "username":
		c.User = v
	case "password":
		c.Secret = rootpath.Secret(v)
	case "username_in":
		c.ReverseUser = v
	case "password_in":
		c.ReverseSecret = rootpath.Secret(v)
	default:
		return errors.New("the credentials are username, password, username_in and password_in")
	}
	return nil
}

func parseDigests(v string, to *string) error {
	return parseChoice(strings.ReplaceAll(v, " ", ""), to, "None", "CRC32C", "None,CRC32C", "CRC32C,None")
}
