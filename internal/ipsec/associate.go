package ipsec

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"strconv"
	"strings"
	"time"

	"github.com/strongswan/govici/vici"

	"github.com/iscsiboot/iscsiboot/internal/progress"
)

const (
	gcm    = "aes128gcm16-aes256gcm16-esn-noesn"
	cbc    = "aes128-aes256-sha256-sha512-sha1-esn-noesn"
	groups = "-modp2048-modp3072-modp4096"

	// rekeyGrace is how many seconds keys outlive the time to replace them.
	rekeyGrace = 300
)

// identity sends an iSCSI name as ID_FQDN. Charon would take its colon for the
// sign of an ID_KEY_ID, which RFC 7146 section 3.1 forbids.
func identity(id string) string {
	if strings.HasPrefix(id, "iqn.") {
		return "@" + id
	}
	return id
}

// connection is swanctl.conf's section for one peer, named by its reqid.
func (c *Config) connection(peer netip.AddrPort, id string) *vici.Message {
	name, rekey := strconv.Itoa(int(reqid(peer))), int(cmp.Or(c.Rekey, time.Hour)/time.Second)
	child := message("mode", "transport", "policies", "no", "reqid", name, "replay_window", 1024,
		// With the trap, a packet that finds no association starts one, even if it is iscsid's.
		"start_action", "trap",
		"rekey_time", rekey, "rand_time", rekey/10, "life_time", rekey+rekeyGrace, "rekey_packets", 2000000000,
		// These include the algorithms of RFC 7146 section 2. The last two are for a
		// peer that wants perfect forward secrecy.
		"esp_proposals", []string{gcm, cbc, gcm + groups, cbc + groups},
		"remote_ts", []string{fmt.Sprintf("dynamic[6/%d]", peer.Port()), fmt.Sprintf("dynamic[17/%d]", peer.Port())})
	return message(name, message("version", 2, "mobike", "no", "dpd_delay", 5,
		// INITIAL_CONTACT from a check would cost a live session its association.
		"unique", "never",
		"rekey_time", 4*rekey, "rand_time", rekey/10, "over_time", rekeyGrace,
		"remote_addrs", []string{peer.Addr().String()}, "proposals", []string{"aes128-aes256-sha256-sha384-sha512-sha1" + groups},
		"local", message("auth", "psk", "id", identity(id)),
		"remote", message("auth", "psk", "id", identity(cmp.Or(c.PeerID, "%any"))),
		"children", message(name, child)))
}

// associate returns once the kernel has an association with peer.
func (h *Host) associate(d *daemon, peer netip.AddrPort, id string) error {
	if <-d.ready; d.err != nil {
		return d.err
	}
	// Each wait takes up one of charon's sixteen threads.
	h.slots <- struct{}{}
	defer func() { <-h.slots }()
	if isClosed(h.stopped) {
		return os.ErrClosed
	}
	name := strconv.Itoa(int(reqid(peer)))
	if up, err := d.installed(name); up || err != nil {
		return err
	}
	began := time.Now()
	// Both commands replace what they have loaded before.
	_, err := d.call("load-shared", message("id", "psk", "type", "IKE", "data", string(h.cfg.Key)), "")
	if err == nil {
		_, err = d.call("load-conn", h.cfg.connection(peer, id), "")
	}
	if err != nil {
		return err
	}
	var reason, unusable error
	up := false
	// Charon reports success with the first child of the IKE SA, which may be
	// another port's, and failure if the trap was quicker. So the list decides.
	for tries := 0; tries < cap(h.slots) && !up && err == nil && unusable == nil; tries++ {
		var log []*vici.Message
		log, err = d.call("initiate", message("child", name, "timeout", 25000, "loglevel", 1), "control-log")
		for _, line := range log {
			reason = cmp.Or(reason, explain(text(line, "msg"), id))
		}
		up, unusable = d.installed(name)
	}
	switch {
	case up:
		h.logger().Infof("ipsec: ESP with %v as %s (%s)", peer, id, progress.Duration(time.Since(began)))
		return nil
	case unusable != nil:
		return unusable
	case reason != nil:
		return reason
	case err != nil:
		return err
	}
	return errors.New("the peer ended the association at once")
}

func (d *daemon) installed(child string) (up bool, err error) {
	listed, err := d.call("list-sas", message(), "list-sa")
	tunnel := false
	for _, sa := range sections(sections(sections(listed...)...)...) { // the IKE SA, "child-sas", the child
		if state := text(sa, "state"); text(sa, "name") == child && (state == "INSTALLED" || state == "REKEYING") {
			up, tunnel = up || text(sa, "mode") == "TRANSPORT", tunnel || text(sa, "mode") != "TRANSPORT"
		}
	}
	if tunnel && !up {
		_, _ = d.call("terminate", message("child", child, "timeout", -1), "") // so that a mended peer is noticed
		err = errors.New("the peer insists on tunnel mode; set mode = transport there, and use no NAT")
	}
	return up, err
}

// reasons explain lines of charon's log, for VICI only says that an exchange
// failed. Those without a text are ErrAuth.
var reasons = [...]struct{ sign, text string }{
	{"AUTHENTICATION_FAILED", ""},
	{"MAC mismatched", ""},
	{"constraint check failed", ""},
	{"NO_PROPOSAL_CHOSEN", "the peer has no IKEv2 connection for this host, or no algorithm in common; allow aes128-sha256-modp2048 for IKE and aes128gcm16 for ESP"},
	{"TS_UNACCEPTABLE", "the peer does not protect this port; add it to local_ts there"},
	{"giving up after", silent},
	{"netlink error", "the kernel refuses the association; it needs the modules for ESP and its ciphers"},
}

func explain(line, id string) error {
	for i := range reasons {
		switch r := &reasons[i]; {
		case !strings.Contains(line, r.sign):
		case r.text != "":
			return errors.New(r.text)
		default:
			return fmt.Errorf("%w as %s (%s); check iscsiboot.ipsec.psk, .id and .peer-id against the peer's settings", ErrAuth, id, line)
		}
	}
	return nil
}
