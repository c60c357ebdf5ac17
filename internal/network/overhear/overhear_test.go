package overhear

import "testing"

func FuzzFrame(f *testing.F) {
	f.Add([]byte("\x01\x80\xc2\x00\x00\x0e\x02\x00\x00\x00\x00\x01\x88\xcc\x02\x01\x04\x04\x02\x05a\x0b\xff"), 0)
	f.Fuzz(func(t *testing.T, frame []byte, tag int) {
		var h Heard
		if h.add(frame, tag); len(h.Switch) > 160 || len(h.Port) > 160 {
			t.Errorf("%+v is not bounded", h)
		}
	})
}
