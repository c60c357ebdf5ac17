package settings

import (
	"errors"
	"strings"
)

// Overlay keeps every write to the root in memory.
type Overlay struct {
	On bool
	// Size is as tmpfs takes it, or empty for half of the memory.
	Size string
	// Peer says that the word is another initramfs's, which follows it by itself.
	Peer bool
}

func setOverlay(p *parser, v string) error {
	kind, size, _ := strings.Cut(strings.ToLower(v), ":")
	digits := strings.TrimRight(size, "kmgt%")
	switch {
	case v == "0" || kind == "off" || kind == "none":
		p.s.Overlay = Overlay{}
	case kind != "tmpfs" || size != "" && (len(size)-len(digits) > 1 || strings.Trim(digits, "0") == "" || strings.Trim(digits, "0123456789") != ""):
		return errors.New("write tmpfs, or with a size such as tmpfs:2G or tmpfs:25%")
	default:
		p.s.Overlay = Overlay{On: true, Size: size}
	}
	return nil
}

// setOverlayRoot takes any kind of overlay for one in memory: the disk must not be written to.
func setOverlayRoot(p *parser, v string) error {
	kind, _, _ := strings.Cut(v, ":")
	if kind != "tmpfs" && kind != "disabled" && v != "" {
		p.warn("in a stand-alone image the overlay is in memory, as with overlayroot=tmpfs")
	}
	p.setPeerOverlay(kind != "disabled" && v != "")
	return nil
}

func setDracutOverlay(p *parser, v string) error {
	on := true
	err := parseSwitch(v, &on)
	p.setPeerOverlay(on)
	return err
}

func (p *parser) setPeerOverlay(on bool) {
	if o := &p.s.Overlay; !on || !o.On {
		*o = Overlay{On: on, Peer: true}
	}
}
