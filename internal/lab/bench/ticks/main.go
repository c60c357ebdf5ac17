// Command ticks writes the processor's time stamp counter, which starts at power-on, to the
// kernel log, whose own clock starts later.
package main

import (
	"fmt"
	"os"
)

func main() {
	now := ticks()
	if err := os.WriteFile("/dev/kmsg", fmt.Appendf(nil, "ticks since power-on: %d\n", now), 0); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}
