package records

import (
	"os"
	"strings"

	"github.com/iscsiboot/iscsiboot/internal/linux/rundir"
)

// Block is one reason why a supervisor keeps I/O from a portal that answers.
type Block struct {
	// Subject is a device, or the session's number.
	Subject string `json:"subject"`
	Reason  string `json:"reason"`
	// Token stands for exactly this state of things. It is empty if that cannot be accepted.
	Token string `json:"token"`
}

// consentFile is apart from the record, which only the supervisor writes.
func (r *Record) consentFile() string { return strings.TrimSuffix(r.file, ".json") + ".accept" }

// Consent returns the tokens of the blocks that the administrator has accepted.
func (r *Record) Consent() []string {
	if data, err := os.ReadFile(r.consentFile()); err == nil && r.file != "" {
		return strings.Split(string(data), "\n")
	}
	return nil
}

// ForgetConsent is for when that has had its effect.
func (r *Record) ForgetConsent() {
	if r.file != "" {
		_ = os.Remove(r.consentFile())
	}
}

// AddConsent tells the supervisor that these blocks are accepted.
func (r *Record) AddConsent(tokens []string) error {
	return rundir.ReplaceFile(r.consentFile(), []byte(strings.Join(append(r.Consent(), tokens...), "\n")))
}
