package backoff

import (
	"testing"
	"time"
)

func TestDelaysDoubleToTheCapWithJitter(t *testing.T) {
	b := Backoff{First: time.Second, Max: 4 * time.Second}
	seen := map[time.Duration]bool{}
	for _, seconds := range []time.Duration{1, 2, 4, 4, 4, 4} {
		got, centre := b.Next(), seconds*time.Second
		if got < centre*3/4 || got > centre*5/4 {
			t.Errorf("delay %v, want within a quarter of %v", got, centre)
		}
		seen[got] = true
	}
	if len(seen) < 4 {
		t.Errorf("delays carry no jitter: %v", seen)
	}
}
