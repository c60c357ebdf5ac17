package boot_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"

	"github.com/iscsiboot/iscsiboot/boot"
)

// Resolve lists where this host may boot from. It configures the network, so
// go test only compiles this example.
func ExampleResolve() {
	found, err := boot.Resolve(context.Background(), boot.Config{Settings: []string{"iscsiboot.timeout=1m"}})
	if err != nil {
		log.Fatal(err)
	}
	for _, c := range found.Candidates {
		fmt.Printf("%s may boot from %s at %s, says %s\n", found.Initiator, c.Target, c.Portal, c.Source)
	}
}

// An error says which stage failed.
func ExampleResolve_error() {
	_, err := boot.Resolve(context.Background(), boot.Config{
		Cmdline:    new("netroot=iscsi:192.0.2.1::99999::iqn.2026-01.com.example:root"),
		ConfigFile: os.DevNull,
	})
	if failure, ok := errors.AsType[*boot.Error](err); ok {
		fmt.Println(failure.Stage, failure.ExitCode)
	}
	// Output: settings 2
}

// A uinit of your own attaches the disk, and must then stay to keep it alive.
func ExampleAttach() {
	ctx := context.Background()
	progress := func(verbose bool, line string) {
		if !verbose {
			log.Print(line)
		}
	}
	disk, err := boot.Attach(ctx, boot.Config{Initramfs: true, Direct: true, Log: progress})
	if err != nil {
		log.Fatal(err)
	}
	if err := boot.Harden(); err != nil {
		log.Printf("reconnecting may stall when memory is short: %v", err)
	}
	supervised := make(chan error)
	go func() { supervised <- disk.Supervise(ctx, progress) }()

	fmt.Println("attached", disk.Device) // mount it, or load a kernel from it

	if err := <-supervised; err != nil {
		log.Fatal(err)
	}
}
