package console

import (
	"bufio"
	"fmt"
	"os"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/iscsiboot/iscsiboot/internal/progress"
	"github.com/iscsiboot/iscsiboot/internal/settings"
)

const promptHelp = `
Type a root path or settings, and the boot goes on with them. For example:
  iscsi:192.0.2.1:::1:iqn.2026-01.com.example:root
  root=LABEL=system rd.iscsi.username=me rd.iscsi.password
A password key without "=" asks for the secret and does not show it.
Or: an empty line to try again; keys; forget (what was typed); reboot; poweroff
`

// prompt lets an operator add to the words typed so far (RFC 4173 section 2,
// requirement 4). It writes to the console alone, never to the kernel log. It
// fails if the console cannot be read. entries are the loader's, and asks says that
// an empty line is to take their default.
func prompt(typed, entries []string, asks bool) ([]string, error) {
	_ = unix.IoctlSetInt(0, unix.TCFLSH, unix.TCIFLUSH) // keys pressed during the boot were not meant for us
	console := bufio.NewReader(os.Stdin)
	list := func() {
		for _, line := range entries {
			fmt.Fprintln(os.Stderr, progress.Plain(line))
		}
		if len(entries) > 0 {
			fmt.Fprintln(os.Stderr, "Type an entry's number to boot it, or entries to see them again.")
		}
	}
	fmt.Fprint(os.Stderr, promptHelp)
	list()
	for {
		fmt.Fprint(os.Stderr, "iscsiboot> ")
		line, err := console.ReadString('\n')
		if err != nil {
			return typed, fmt.Errorf("cannot read the console (%w); console= chooses it", err)
		}
		if n, err := strconv.Atoi(strings.TrimSpace(line)); err == nil && entries != nil {
			line = fmt.Sprint("iscsiboot.entry=", n)
		} else if asks && strings.TrimSpace(line) == "" {
			line = `iscsiboot.entry=""`
		}
		switch command := strings.ToLower(strings.TrimSpace(line)); command {
		case "", "retry":
			return typed, nil
		case "help", "?":
			fmt.Fprint(os.Stderr, promptHelp)
		case "entries":
			list()
		case "keys":
			for _, k := range settings.Keys() {
				fmt.Fprintln(os.Stderr, " ", k.Form)
			}
		case "forget":
			typed = nil
		case "reboot", "poweroff":
			Error(shutDown(command).Error())
		default:
			words, err := settings.AddTyped(typed, strings.TrimSpace(line), func(key string) string { return askSecret(console, key) })
			if err == nil {
				return words, nil
			}
			fmt.Fprintln(os.Stderr, progress.Plain(err.Error()))
		}
	}
}

// askSecret reads a line without echo, since console servers keep transcripts.
func askSecret(console *bufio.Reader, key string) string {
	if normal, err := unix.IoctlGetTermios(0, unix.TCGETS); err == nil {
		hidden := *normal
		hidden.Lflag = hidden.Lflag&^unix.ECHO | unix.ECHONL
		_ = unix.IoctlSetTermios(0, unix.TCSETS, &hidden)
		defer unix.IoctlSetTermios(0, unix.TCSETS, normal) //nolint:errcheck // it took these settings before
	}
	fmt.Fprintf(os.Stderr, "%s (not shown): ", key)
	line, _ := console.ReadString('\n') // an empty secret is refused later
	return strings.TrimRight(line, "\r\n")
}
