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

	"github.com/iscsiboot/iscsiboot/internal/progress"
)

// connection is swanctl.conf's section for one peer.
//
//   - The algorithms include those of RFC 7146 section 2. The last two proposals
//     are for a peer that wants perfect forward secrecy.
//   - unique=never: INITIAL_CONTACT from a check would cost a live session its association.
//   - With the trap, a packet that finds no association starts one, even if it is iscsid's.
const connection = `%[1]d{ version=2 mobike=no unique=never dpd_delay=5 rekey_time=%[4]d rand_time=%[6]d over_time=300
remote_addrs[ %[2]v ] proposals[ aes128-aes256-sha256-sha384-sha512-sha1` + groups + ` ]
local{ auth=psk id=? } remote{ auth=psk id=? }
children{ %[1]d{ mode=transport policies=no reqid=%[1]d start_action=trap replay_window=1024
rekey_time=%[5]d rand_time=%[6]d life_time=%[7]d rekey_packets=2000000000
esp_proposals[ ` + gcm + " " + cbc + " " + gcm + groups + " " + cbc + groups + ` ]
remote_ts[ dynamic[6/%[3]d] dynamic[17/%[3]d] ] } } }`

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

// connection is named by the peer's reqid.
func (c *Config) connection(peer netip.AddrPort, id string) message {
	rekey := int(cmp.Or(c.Rekey, time.Hour) / time.Second)
	return encode(fmt.Sprintf(connection, reqid(peer), peer.Addr(), peer.Port(), 4*rekey, rekey, rekey/10, rekey+rekeyGrace),
		identity(id), identity(cmp.Or(c.PeerID, "%any")))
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
	if up, err := h.installed(d, name); up || err != nil {
		return err
	}
	began := time.Now()
	// Both commands replace what they have loaded before.
	err := h.call(d, "load-shared", encode("id=psk type=IKE data=?", string(h.cfg.Key)), "", nil)
	if err == nil {
		err = h.call(d, "load-conn", h.cfg.connection(peer, id), "", nil)
	}
	if err != nil {
		return err
	}
	var reason, unusable error
	up := false
	// Charon reports success with the first child of the IKE SA, which may be
	// another port's, and failure if the trap was quicker. So the list decides.
	for tries := 0; tries < cap(h.slots) && !up && err == nil && unusable == nil; tries++ {
		err = h.call(d, "initiate", encode("child=? timeout=25000 loglevel=1", name), "control-log", func(_ int, key, line string) {
			if key == "msg" && reason == nil {
				reason = explain(line, id)
			}
		})
		up, unusable = h.installed(d, name)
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
		_ = h.call(d, "terminate", encode("child=? timeout=-1", child), "", nil) // so that a mended peer is noticed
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
