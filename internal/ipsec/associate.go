package ipsec

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"strconv"
	"strings"
	"time"
)

// The algorithms include those that RFC 7146 section 2 asks for: AES in GCM and
// CBC, HMAC-SHA1, a group of 2048 bits, and extended sequence numbers.
const (
	ikeProposal = "aes128-aes256-sha256-sha384-sha512-sha1-modp2048-modp3072-modp4096"
	gcmProposal = "aes128gcm16-aes256gcm16-esn-noesn"
	cbcProposal = "aes128-aes256-sha256-sha512-sha1-esn-noesn"
	// groups are for a peer that wants perfect forward secrecy.
	groups = "-modp2048-modp3072-modp4096"

	defaultRekey = time.Hour
	// rekeyGrace is how long keys outlive the time to replace them.
	rekeyGrace = 5 * time.Minute
	// initiateMillis ends a wait that charon's retransmissions have not.
	initiateMillis = "25000"
)

func seconds(d time.Duration) string { return strconv.Itoa(int(d / time.Second)) }

// connectionName has neither dots nor colons, which charon's settings reserve.
func connectionName(peer netip.AddrPort) string {
	return "peer" + strconv.Itoa(int(reqid(peer)))
}

// identity sends an iSCSI name as ID_FQDN. Charon would take its colon for the
// sign of an ID_KEY_ID, which RFC 7146 section 3.1 forbids.
func identity(id string) string {
	if kind, _, _ := strings.Cut(id, "."); kind == "iqn" {
		return "@" + id
	}
	return id
}

// connection is swanctl.conf's section for one peer.
func (c *Config) connection(peer netip.AddrPort, id string) message {
	name, port, rekey := connectionName(peer), strconv.Itoa(int(peer.Port())), cmp.Or(c.Rekey, defaultRekey)
	times := func(rekey time.Duration) message {
		return pairs("rekey_time", seconds(rekey), "rand_time", seconds(rekey/10))
	}
	child := times(rekey) + pairs("life_time", seconds(rekey+rekeyGrace), "rekey_packets", "2000000000", "replay_window", "1024",
		"mode", "transport", "policies", "no", "reqid", strconv.Itoa(int(reqid(peer))),
		// A packet that finds no association then starts one, even if it is iscsid's.
		"start_action", "trap") +
		list("esp_proposals", gcmProposal, cbcProposal, gcmProposal+groups, cbcProposal+groups) +
		list("remote_ts", "dynamic[6/"+port+"]", "dynamic[17/"+port+"]")
	// INITIAL_CONTACT from a check would cost a live session its association.
	return section(name, times(4*rekey)+pairs("over_time", seconds(rekeyGrace), "version", "2", "mobike", "no", "unique", "never", "dpd_delay", "5")+
		list("remote_addrs", peer.Addr().String())+list("proposals", ikeProposal)+
		section("local", pairs("auth", "psk", "id", identity(id)))+
		section("remote", pairs("auth", "psk", "id", identity(cmp.Or(c.PeerID, "%any"))))+
		section("children", section(name, child)))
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
		return errClosed
	}
	name := connectionName(peer)
	if up, err := h.installed(d, name); up || err != nil {
		return err
	}
	began := time.Now()
	// Both commands replace what they have loaded before.
	err := h.call(d, "load-shared", pairs("id", "psk", "type", "IKE", "data", string(h.cfg.Key)), "", nil)
	if err == nil {
		err = h.call(d, "load-conn", h.cfg.connection(peer, id), "", nil)
	}
	if err != nil {
		return err
	}
	var reason error
	err = h.call(d, "initiate", pairs("child", name, "timeout", initiateMillis, "loglevel", "1"), "control-log", func(_ int, key, line string) {
		if key == "msg" && reason == nil {
			reason = h.cfg.explain(line, id)
		}
	})
	// The trap may have been quicker, in which case charon declines a second one.
	up, unusable := h.installed(d, name)
	if !up {
		return cmp.Or(unusable, reason, err, errors.New("the peer ended the association at once"))
	}
	h.established(peer, id, time.Since(began))
	return nil
}

func (h *Host) installed(d *daemon, child string) (up bool, err error) {
	var name, state string
	tunnel := false
	const childDepth = 3 // the IKE SA, "child-sas", the child
	err = h.call(d, "list-sas", "", "list-sa", func(depth int, key, value string) {
		switch {
		case depth != childDepth:
		case key == "name":
			name = value
		case key == "state":
			state = value
		case key == "mode" && name == child && (state == "INSTALLED" || state == "REKEYING"):
			up, tunnel = up || value == "TRANSPORT", tunnel || value != "TRANSPORT"
		}
	})
	if tunnel && !up {
		_ = h.call(d, "terminate", pairs("child", child, "timeout", "-1"), "", nil) // so that a mended peer is noticed
		err = errors.New("the peer insists on tunnel mode; set mode = transport there, and use no NAT")
	}
	return up, err
}

// explain returns an error for a line of charon's log that says why an exchange
// failed. VICI's own answer only says that it did.
func (c *Config) explain(line, id string) error {
	has := func(text string) bool { return strings.Contains(line, text) }
	switch {
	case has("AUTHENTICATION_FAILED"):
		return fmt.Errorf("%w: the peer refuses the key or the identity %q; check iscsiboot.ipsec.psk, .id and .peer-id against its settings", ErrAuth, id)
	case has("MAC mismatched"), has("constraint check failed"), has("constraint requires"):
		return fmt.Errorf("%w: the peer did not prove itself (%s); check iscsiboot.ipsec.psk and .peer-id", ErrAuth, line)
	case has("NO_PROPOSAL_CHOSEN"):
		return errors.New("the peer has no IKEv2 connection for this host, or no algorithm in common; allow aes128-sha256-modp2048 for IKE and aes128gcm16 for ESP")
	case has("TS_UNACCEPTABLE"):
		return errors.New("the peer does not protect this port; add it to local_ts there")
	case has("giving up after"):
		return errSilent
	case has("netlink error"), has("unable to install"):
		return fmt.Errorf("the kernel refuses the association (%s); it needs the modules for ESP and its ciphers", line)
	}
	return nil
}
