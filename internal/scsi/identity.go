package scsi

import (
	"encoding/hex"
	"fmt"
	"slices"

	"github.com/iscsiboot/iscsiboot/internal/progress"
)

const pageIdentification = 0x83

// SetIdentity takes the serial number and identifiers from whole pages of vital
// product data, 0x80 and 0x83. Either may be missing.
func (u *Unit) SetIdentity(serialPage, identificationPage []byte) {
	u.Serial, u.Identifiers = label(pageBody(serialPage, pageSerial)), nil
	const header, binarySet = 4, 1
	for b := pageBody(identificationPage, pageIdentification); len(b) >= header && len(b) >= header+int(b[3]); b = b[header+int(b[3]):] {
		// Other associations name the port or the target, which differ from
		// one path to the next. So may groups (type 6), by the array's whim.
		if association, kind := b[1]>>4&3, b[1]&0x0f; association != 0 || kind == 6 {
			continue
		}
		if value := b[header : header+int(b[3])]; b[0]&0x0f == binarySet {
			u.Identifiers = append(u.Identifiers, hex.EncodeToString(value))
		} else {
			u.Identifiers = append(u.Identifiers, label(value))
		}
	}
	slices.Sort(u.Identifiers)
}

func pageBody(page []byte, code byte) []byte {
	if len(page) < 4 || page[1] != code {
		return nil
	}
	return page[4:min(len(page), 4+int(page[2])<<8+int(page[3]))]
}

// Differs says how now differs from the disk that u describes, or returns "".
// What u does not know is not compared.
func (u Unit) Differs(now Unit) string {
	switch {
	case now.Type != u.Type:
		return fmt.Sprintf("it is a %v", now.Type)
	case slices.ContainsFunc(u.Identifiers, func(id string) bool { return !slices.Contains(now.Identifiers, id) }):
		return fmt.Sprintf("its identifiers are %q, and were %q", now.Identifiers, u.Identifiers)
	case u.Serial != "" && now.Serial != u.Serial:
		return fmt.Sprintf("its serial number is %q, and was %q", now.Serial, u.Serial)
	case u.Bytes != 0 && now.Bytes != u.Bytes:
		return fmt.Sprintf("its size is %d bytes (%s), and was %d", now.Bytes, progress.Size(now.Bytes), u.Bytes)
	}
	return ""
}
