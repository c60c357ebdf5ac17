package slp

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"strings"
)

const (
	version = 2

	flagOverflow  = 0x8000
	flagMulticast = 0x2000

	lengthEnd  = 5  // the header up to and including its length field
	headerSize = 14 // without the language tag
	maxLength  = 1<<24 - 1

	// maxLanguage is our own limit. Replies repeat the tag, and must fit the MTU.
	maxLanguage = 64
)

// Function tells the kinds of message apart (RFC 2608 section 8).
type Function uint8

// The function IDs.
const (
	FuncSrvRqst Function = iota + 1
	FuncSrvRply
	FuncSrvReg
	FuncSrvDeReg
	FuncSrvAck
	FuncAttrRqst
	FuncAttrRply
	FuncDAAdvert
	FuncSrvTypeRqst
	FuncSrvTypeRply
	FuncSAAdvert
)

// Header starts every message.
type Header struct {
	Overflow  bool
	Multicast bool
	XID       uint16
	Language  string
}

// Message is one SLP message.
type Message struct {
	Header
	Body Body
}

// Body is a pointer to one of this package's message types.
type Body interface {
	Function() Function
	encode(w *writer)
	decode(r *reader)
}

// Encode returns the message as it is sent. It fails when a field is too long
// for its length.
func (m Message) Encode() ([]byte, error) {
	var flags uint16
	if m.Overflow {
		flags |= flagOverflow
	}
	if m.Multicast {
		flags |= flagMulticast
	}
	w := writer{data: []byte{version, byte(m.Body.Function()), 0, 0, 0}}
	w.uint16(flags)
	w.data = append(w.data, 0, 0, 0) // no extension
	w.uint16(m.XID)
	w.string(m.Language)
	m.Body.encode(&w)
	n := len(w.data)
	if w.tooLong || n > maxLength {
		return nil, errors.New("a field is too long for an SLP message")
	}
	w.data[2] = byte(n >> 16)
	binary.BigEndian.PutUint16(w.data[3:], uint16(n))
	return w.data, nil
}

// Decode reads one message, skipping authentication blocks and optional
// extensions. An error wraps the [ErrorCode] that describes it; if the header
// was sound, it is returned too, with an [Unsupported] body, so that a server
// can answer.
func Decode(data []byte) (Message, error) {
	r := reader{data: data}
	if v := r.uint8(); v != version && !r.short {
		return Message{}, fmt.Errorf("version %d: %w", v, VerNotSupported)
	}
	function, length, flags, extension := Function(r.uint8()), r.uint24(), r.uint16(), r.uint24()
	m := Message{Header: Header{
		Overflow:  flags&flagOverflow != 0,
		Multicast: flags&flagMulticast != 0,
		XID:       r.uint16(),
		Language:  r.string(),
	}}
	start := len(data) - len(r.data)
	if r.short || length < start || !isLanguage(m.Language) {
		return Message{}, fmt.Errorf("malformed header: %w", ParseError)
	}
	m.Body = &Unsupported{function}

	// An overflowing reply may be cut anywhere and keep its full length.
	mayBeCut := m.Overflow && function == FuncSrvRply
	if length > len(data) {
		if !mayBeCut {
			return m, fmt.Errorf("%d bytes of a message of %d: %w", len(data), length, ParseError)
		}
		length, extension = len(data), 0
	}
	r.data = data[start:length]
	if extension != 0 {
		if err := skipExtensions(data[:length], start, extension); err != nil {
			return m, err
		}
		r.data = data[start:extension]
	}
	body := newBody(function)
	body.decode(&r)
	if r.short && !mayBeCut {
		return m, fmt.Errorf("a field runs past the end of the message: %w", ParseError)
	}
	m.Body = body
	return m, nil
}

// isLanguage keeps a reply, which repeats the tag, from carrying text of the
// requester's choice. Digits came into language tags after RFC 2608.
func isLanguage(tag string) bool {
	return len(tag) <= maxLanguage && strings.Trim(strings.ToLower(tag), "abcdefghijklmnopqrstuvwxyz0123456789-") == ""
}

// skipExtensions follows the chain of RFC 2608 section 9.1. Offsets must rise,
// which rules out a loop.
func skipExtensions(message []byte, floor, offset int) error {
	const size = 5 // ID and next offset
	for offset != 0 {
		if offset < floor || offset+size > len(message) {
			return fmt.Errorf("extension at offset %d: %w", offset, ParseError)
		}
		r := reader{data: message[offset:]}
		if id := r.uint16(); 0x4000 <= id && id <= 0x7fff {
			return fmt.Errorf("mandatory extension %#x: %w", id, OptionNotUnderstood)
		}
		floor, offset = offset+size, r.uint24()
	}
	return nil
}

// ReadFrame takes one message of at most limit bytes from a TCP stream.
func ReadFrame(stream io.Reader, limit int) ([]byte, error) {
	head := make([]byte, lengthEnd)
	if _, err := io.ReadFull(stream, head); err != nil {
		return nil, err
	}
	r := reader{data: head[2:]}
	length := r.uint24()
	switch {
	case head[0] != version || length < headerSize:
		return nil, errors.New("not an SLPv2 message")
	case length > limit:
		return nil, fmt.Errorf("a message of %d bytes, over the limit of %d", length, limit)
	}
	frame := append(head, make([]byte, length-lengthEnd)...)
	if _, err := io.ReadFull(stream, frame[lengthEnd:]); err != nil {
		return nil, fmt.Errorf("a message of %d bytes was cut short: %w", length, err)
	}
	return frame, nil
}
