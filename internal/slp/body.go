package slp

import "encoding/binary"

// Strings and list items in these types are as on the wire: still escaped.
// After a non-zero error code the rest of a reply may be missing (RFC 2608
// section 7), so it is not read.

func newBody(f Function) Body {
	switch f {
	case FuncSrvRqst:
		return &SrvRqst{}
	case FuncSrvRply:
		return &SrvRply{}
	case FuncSrvAck:
		return &SrvAck{}
	case FuncAttrRqst:
		return &AttrRqst{}
	case FuncAttrRply:
		return &AttrRply{}
	case FuncDAAdvert:
		return &DAAdvert{}
	case FuncSrvTypeRqst:
		return &SrvTypeRqst{}
	case FuncSrvTypeRply:
		return &SrvTypeRply{}
	case FuncSAAdvert:
		return &SAAdvert{}
	default:
		return &Unsupported{f}
	}
}

// SrvRqst asks for the URLs of services (RFC 2608 section 8.1).
type SrvRqst struct {
	Responders []string // the previous-responder list
	Type       string
	Scopes     []string
	Predicate  string
	SPI        string
}

// Function implements [Body].
func (*SrvRqst) Function() Function { return FuncSrvRqst }

func (b *SrvRqst) decode(r *reader) {
	*b = SrvRqst{r.list(), r.string(), r.list(), r.string(), r.string()}
}

func (b *SrvRqst) encode(w *writer) {
	w.list(b.Responders)
	w.string(b.Type)
	w.list(b.Scopes)
	w.string(b.Predicate)
	w.string(b.SPI)
}

// URLEntry is one service in a reply (RFC 2608 section 4.3).
type URLEntry struct {
	Lifetime uint16 // seconds
	URL      string
}

// Size returns how many bytes the entry adds to a reply.
func (e URLEntry) Size() int { return 6 + len(e.URL) }

// SrvRply answers a [SrvRqst] (RFC 2608 section 8.2).
type SrvRply struct {
	Error   ErrorCode
	Entries []URLEntry
}

// Function implements [Body].
func (*SrvRply) Function() Function { return FuncSrvRply }

func (b *SrvRply) decode(r *reader) {
	if b.Error = r.code(); b.Error != 0 {
		return
	}
	for range r.uint16() {
		r.uint8() // reserved
		entry := URLEntry{r.uint16(), r.string()}
		if r.skipAuthentication(); r.short {
			return
		}
		b.Entries = append(b.Entries, entry)
	}
}

func (b *SrvRply) encode(w *writer) {
	w.code(b.Error)
	w.count(len(b.Entries))
	for _, entry := range b.Entries {
		w.entry(entry)
	}
}

func (w *writer) entry(e URLEntry) {
	w.data = append(w.data, 0) // reserved
	w.uint16(e.Lifetime)
	w.string(e.URL)
	w.noAuthentication()
}

// SrvAck answers a registration or its withdrawal (RFC 2608 section 8.4).
type SrvAck struct{ Error ErrorCode }

// Function implements [Body].
func (*SrvAck) Function() Function { return FuncSrvAck }
func (b *SrvAck) decode(r *reader) { b.Error = r.code() }
func (b *SrvAck) encode(w *writer) { w.code(b.Error) }

// AttrRqst asks for attributes (RFC 2608 section 10.3).
type AttrRqst struct {
	Responders []string
	URL        string // or a service type
	Scopes     []string
	Tags       []string // empty: all
	SPI        string
}

// Function implements [Body].
func (*AttrRqst) Function() Function { return FuncAttrRqst }

func (b *AttrRqst) decode(r *reader) {
	*b = AttrRqst{r.list(), r.string(), r.list(), r.list(), r.string()}
}

func (b *AttrRqst) encode(w *writer) {
	w.list(b.Responders)
	w.string(b.URL)
	w.list(b.Scopes)
	w.list(b.Tags)
	w.string(b.SPI)
}

// AttrRply answers an [AttrRqst] (RFC 2608 section 10.4).
type AttrRply struct {
	Error      ErrorCode
	Attributes string
}

// Function implements [Body].
func (*AttrRply) Function() Function { return FuncAttrRply }

func (b *AttrRply) decode(r *reader) {
	if b.Error = r.code(); b.Error == 0 {
		b.Attributes = r.string()
		r.skipAuthentication()
	}
}

func (b *AttrRply) encode(w *writer) {
	w.code(b.Error)
	w.string(b.Attributes)
	w.noAuthentication()
}

// DAAdvert announces a Directory Agent (RFC 2608 section 8.5).
type DAAdvert struct {
	Error      ErrorCode
	Booted     uint32 // Unix time; zero when the agent is going down
	URL        string
	Scopes     []string
	Attributes string
	SPIs       []string
}

// Function implements [Body].
func (*DAAdvert) Function() Function { return FuncDAAdvert }

func (b *DAAdvert) decode(r *reader) {
	if b.Error = r.code(); b.Error == 0 {
		*b = DAAdvert{0, r.number(4), r.string(), r.list(), r.string(), r.list()}
		r.skipAuthentication()
	}
}

func (b *DAAdvert) encode(w *writer) {
	w.code(b.Error)
	w.data = binary.BigEndian.AppendUint32(w.data, b.Booted)
	w.string(b.URL)
	w.list(b.Scopes)
	w.string(b.Attributes)
	w.list(b.SPIs)
	w.noAuthentication()
}

// SrvTypeRqst asks which service types there are (RFC 2608 section 10.1).
type SrvTypeRqst struct {
	Responders []string
	// Authority is a naming authority, empty for IANA. It is nil for all of them.
	Authority *string
	Scopes    []string
}

// allAuthorities stands in the place of the authority's length.
const allAuthorities = 0xffff

// Function implements [Body].
func (*SrvTypeRqst) Function() Function { return FuncSrvTypeRqst }

func (b *SrvTypeRqst) decode(r *reader) {
	b.Responders = r.list()
	if length := r.uint16(); length != allAuthorities {
		b.Authority = new(string(r.take(int(length))))
	}
	b.Scopes = r.list()
}

func (b *SrvTypeRqst) encode(w *writer) {
	if w.list(b.Responders); b.Authority == nil {
		w.uint16(allAuthorities)
	} else {
		w.string(*b.Authority)
	}
	w.list(b.Scopes)
}

// SrvTypeRply lists service types (RFC 2608 section 10.2).
type SrvTypeRply struct {
	Error ErrorCode
	Types []string
}

// Function implements [Body].
func (*SrvTypeRply) Function() Function { return FuncSrvTypeRply }

func (b *SrvTypeRply) decode(r *reader) {
	if b.Error = r.code(); b.Error == 0 {
		b.Types = r.list()
	}
}

func (b *SrvTypeRply) encode(w *writer) {
	w.code(b.Error)
	w.list(b.Types)
}

// SAAdvert announces a Service Agent (RFC 2608 section 8.6).
type SAAdvert struct {
	URL        string
	Scopes     []string
	Attributes string
}

// Function implements [Body].
func (*SAAdvert) Function() Function { return FuncSAAdvert }

func (b *SAAdvert) decode(r *reader) {
	*b = SAAdvert{r.string(), r.list(), r.string()}
	r.skipAuthentication()
}

func (b *SAAdvert) encode(w *writer) {
	w.string(b.URL)
	w.list(b.Scopes)
	w.string(b.Attributes)
	w.noAuthentication()
}

// Unsupported stands for a body that was not read.
type Unsupported struct{ ID Function }

// Function implements [Body].
func (b *Unsupported) Function() Function { return b.ID }
func (*Unsupported) decode(*reader)       {}
func (*Unsupported) encode(*writer)       {}
