package rootpath

import (
	"errors"
	"fmt"
	"io"
	"strings"
)

const mask = "***"

// Secret is a CHAP secret. It prints and marshals as "***"; convert it to a
// string to use it.
type Secret string

// Format implements [fmt.Formatter], so that no verb shows the secret.
func (Secret) Format(f fmt.State, _ rune) { _, _ = io.WriteString(f, mask) }

// MarshalText keeps the secret out of JSON.
func (Secret) MarshalText() ([]byte, error) { return []byte(mask), nil }

// Credentials are the CHAP names and secrets of a login. The zero value means
// no authentication.
type Credentials struct {
	// User and Secret prove the initiator to the target.
	User   string
	Secret Secret
	// ReverseUser and ReverseSecret are what the target must prove in mutual
	// CHAP.
	ReverseUser   string
	ReverseSecret Secret
}

// Check refuses half-filled pairs, and mutual CHAP that would prove nothing.
func (c Credentials) Check() error {
	switch {
	case (c.User == "") != (c.Secret == ""):
		return errors.New("CHAP needs both a user name and a secret")
	case (c.ReverseUser == "") != (c.ReverseSecret == ""):
		return errors.New("mutual CHAP needs both the target's user name and its secret")
	case c.User == "" && c.ReverseUser != "":
		return errors.New("mutual CHAP also needs the initiator's own user name and secret")
	case c.Secret != "" && c.Secret == c.ReverseSecret:
		return errors.New("mutual CHAP needs a different secret for each direction (RFC 7143 section 9.2.1)")
	case strings.ContainsRune(c.User+string(c.Secret)+c.ReverseUser+string(c.ReverseSecret), 0):
		return errors.New("CHAP names and secrets cannot contain a NUL byte")
	}
	return nil
}

// parseCredentials reads dracut's user:secret[:user:secret].
func parseCredentials(s string) (Credentials, error) {
	if s == "" {
		return Credentials{}, nil
	}
	fields := strings.Split(s, ":")
	if len(fields) != 2 && len(fields) != 4 {
		return Credentials{}, errors.New("there must be two or four fields, so a secret here cannot contain a colon")
	}
	c := Credentials{User: fields[0], Secret: Secret(fields[1])}
	if len(fields) == 4 {
		c.ReverseUser, c.ReverseSecret = fields[2], Secret(fields[3])
	}
	return c, c.Check()
}
