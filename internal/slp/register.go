package slp

// These messages are only ever sent: [Decode] leaves them [Unsupported].

// SrvReg replaces a service's registration in a Directory Agent (RFC 2608
// section 8.3).
type SrvReg struct {
	Entry      URLEntry
	Type       string
	Scopes     []string
	Attributes string
}

// Function implements [Body].
func (*SrvReg) Function() Function { return FuncSrvReg }
func (*SrvReg) decode(*reader)     {}

func (b *SrvReg) encode(w *writer) {
	const flagFresh = 0x40 // in the first byte of the header's flags
	w.data[lengthEnd] |= flagFresh
	w.entry(b.Entry)
	w.string(b.Type)
	w.list(b.Scopes)
	w.string(b.Attributes)
	w.noAuthentication()
}

// SrvDeReg withdraws a whole registration (RFC 2608 section 10.6).
type SrvDeReg struct {
	Scopes []string
	URL    string
}

// Function implements [Body].
func (*SrvDeReg) Function() Function { return FuncSrvDeReg }
func (*SrvDeReg) decode(*reader)     {}

func (b *SrvDeReg) encode(w *writer) {
	w.list(b.Scopes)
	w.entry(URLEntry{URL: b.URL})
	w.list(nil) // no tags
}
