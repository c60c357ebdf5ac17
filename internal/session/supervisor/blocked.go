package supervisor

import (
	"errors"
	"os"
	"slices"
	"strconv"

	"github.com/iscsiboot/iscsiboot/internal/linux/rundir"
	"github.com/iscsiboot/iscsiboot/internal/session/records"
)

// Blocked is the error for a portal that would take the session, and must not have it.
type Blocked struct {
	Blocks []records.Block

	text string
}

func (b *Blocked) Error() string { return b.text }

// BlocksOf returns what the administrator could decide about a failed try.
func BlocksOf(err error) []records.Block {
	if blocked, ok := errors.AsType[*Blocked](err); ok {
		return blocked.Blocks
	}
	return nil
}

// commandLink leads to a supervisor's program, which is in memory. The one that
// is installed may lie on the very disk that is blocked.
const commandLink = rundir.Path + "/iscsiboot"

// OfferCommand makes this process's program the one that messages name, unless
// another supervisor's is already.
func OfferCommand() {
	if Command() != commandLink {
		_ = os.Remove(commandLink)
		_ = os.Symlink("/proc/"+strconv.Itoa(os.Getpid())+"/exe", commandLink) // without it, messages name the installed one
	}
}

// Command is how an administrator can run iscsiboot while I/O waits.
func Command() string {
	if _, err := os.Stat(commandLink); err != nil {
		return "iscsiboot"
	}
	return commandLink
}

func (p *Path) readConsent(record *records.Record) { p.consent.Store(new(record.Consent())) }

func (p *Path) accepted(token string) bool {
	tokens := p.consent.Load()
	return tokens != nil && slices.Contains(*tokens, token)
}
