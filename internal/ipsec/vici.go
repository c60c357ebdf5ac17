package ipsec

import (
	"encoding/binary"
	"errors"
	"io"
	"strings"
)

// VICI is charon's control protocol. These are its packet types.
const (
	cmdRequest    = 0
	cmdResponse   = 1
	eventRegister = 3
	eventConfirm  = 5
	event         = 7
)

// The elements of a VICI message.
const (
	sectionStart = 1 + iota
	sectionEnd
	keyValue
	listStart
	listItem
	listEnd
)

const (
	maxPacket = 512 << 10 // charon's own limit
	maxDepth  = 16
)

var errMalformed = errors.New("malformed VICI message")

// message is the encoded elements of a request. Names have at most 255 bytes,
// and values 65535.
type message string

func named(kind byte, name string) message {
	return message(append([]byte{kind, byte(len(name))}, name...))
}

// encode reads words with spaces between: "name{" and "}" enclose a section,
// "name[" and "]" a list, and "key=value" is a pair. A value of "?" stands for
// the next of values, which may hold any byte.
func encode(words string, values ...string) message {
	var b []byte
	for _, word := range strings.Fields(words) {
		key, value, pair := strings.Cut(word, "=")
		last := len(word) - 1
		switch {
		case word == "}":
			b = append(b, sectionEnd)
			continue
		case word == "]":
			b = append(b, listEnd)
			continue
		case word[last] == '{':
			b = append(b, named(sectionStart, word[:last])...)
			continue
		case word[last] == '[':
			b = append(b, named(listStart, word[:last])...)
			continue
		case pair:
			b = append(b, named(keyValue, key)...)
		default:
			b, value = append(b, listItem), word
		}
		if value == "?" {
			value, values = values[0], values[1:]
		}
		b = append(binary.BigEndian.AppendUint16(b, uint16(len(value))), value...)
	}
	return message(b)
}

// visitor receives each value, in order, with the depth of its section.
type visitor func(depth int, key, value string)

// walk decodes a message. The items of a list come under the list's name.
func walk(m string, visit visitor) error {
	short := false
	take := func(lengthBytes int) (field string) {
		n := 0
		for i := range min(lengthBytes, len(m)) {
			n = n<<8 | int(m[i])
		}
		if short = short || len(m) < lengthBytes+n; !short {
			field, m = m[lengthBytes:lengthBytes+n], m[lengthBytes+n:]
		}
		return field
	}
	depth, key, inList := 0, "", false
	for m != "" {
		kind := m[0]
		if m = m[1:]; kind < sectionStart || kind > listEnd || inList != (kind >= listItem) {
			return errMalformed
		}
		switch kind {
		case sectionStart:
			depth++
			take(1)
		case sectionEnd:
			depth--
		case listStart:
			key, inList = take(1), true
		case listEnd:
			inList = false
		case keyValue:
			key = take(1)
			fallthrough
		case listItem:
			if value := take(2); !short {
				visit(depth, key, value)
			}
		}
		if short || depth < 0 || depth > maxDepth {
			return errMalformed
		}
	}
	if depth != 0 || inList {
		return errMalformed
	}
	return nil
}

// call runs a command. If stream names an event, visit receives those that the
// command raises.
func call(conn io.ReadWriter, command string, request message, stream string, visit visitor) (err error) {
	if stream != "" {
		_, err = exchange(conn, named(eventRegister, stream), eventConfirm, visit)
	}
	var reply, refusal string
	if err == nil {
		reply, err = exchange(conn, named(cmdRequest, command)+request, cmdResponse, visit)
	}
	if err == nil {
		err = walk(reply, func(_ int, key, value string) {
			if key == "errmsg" {
				refusal = value
			}
		})
	}
	if refusal != "" {
		return errors.New(refusal)
	}
	return err
}

func exchange(conn io.ReadWriter, packet message, want byte, visit visitor) (string, error) {
	if _, err := conn.Write(append(binary.BigEndian.AppendUint32(nil, uint32(len(packet))), packet...)); err != nil {
		return "", err
	}
	for {
		var header [4]byte
		if _, err := io.ReadFull(conn, header[:]); err != nil {
			return "", err
		}
		size := binary.BigEndian.Uint32(header[:])
		if size == 0 || size > maxPacket {
			return "", errMalformed
		}
		p := make([]byte, size)
		if _, err := io.ReadFull(conn, p); err != nil {
			return "", err
		}
		switch {
		case p[0] == want:
			return string(p[1:]), nil
		case p[0] != event:
			return "", errors.New("this charon does not know it")
		case len(p) < 2 || len(p) < 2+int(p[1]):
			return "", errMalformed
		case visit != nil:
			if err := walk(string(p[2+int(p[1]):]), visit); err != nil {
				return "", err
			}
		}
	}
}
