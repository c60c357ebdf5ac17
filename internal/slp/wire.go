package slp

import (
	"encoding/binary"
	"math"
	"strings"
)

// reader takes fields from untrusted bytes. Past the end it sets short and
// yields zeros, so that callers check once.
type reader struct {
	data  []byte
	short bool
}

func (r *reader) take(n int) []byte {
	if r.short || n < 0 || n > len(r.data) {
		r.short = true
		return nil
	}
	field := r.data[:n]
	r.data = r.data[n:]
	return field
}

func (r *reader) number(size int) uint32 {
	var n uint32
	for _, b := range r.take(size) {
		n = n<<8 | uint32(b)
	}
	return n
}

func (r *reader) uint8() uint8    { return uint8(r.number(1)) }
func (r *reader) uint16() uint16  { return uint16(r.number(2)) }
func (r *reader) uint24() int     { return int(r.number(3)) }
func (r *reader) code() ErrorCode { return ErrorCode(r.uint16()) }
func (r *reader) string() string  { return string(r.take(int(r.uint16()))) }

func (r *reader) list() []string {
	if s := r.string(); s != "" {
		return strings.Split(s, ",")
	}
	return nil
}

// skipAuthentication passes a count and that many blocks, each of which starts
// with its type and its whole length (RFC 2608 section 9.2).
func (r *reader) skipAuthentication() {
	for range r.uint8() {
		r.uint16()
		r.take(int(r.uint16()) - 4)
	}
}

// writer appends fields, and sets tooLong for one that its length cannot hold.
type writer struct {
	data    []byte
	tooLong bool
}

func (w *writer) uint16(n uint16)     { w.data = binary.BigEndian.AppendUint16(w.data, n) }
func (w *writer) code(c ErrorCode)    { w.uint16(uint16(c)) }
func (w *writer) list(items []string) { w.string(strings.Join(items, ",")) }
func (w *writer) noAuthentication()   { w.data = append(w.data, 0) }

func (w *writer) count(n int) {
	w.tooLong = w.tooLong || n > math.MaxUint16
	w.uint16(uint16(n))
}

func (w *writer) string(s string) {
	w.count(len(s))
	w.data = append(w.data, s...)
}
