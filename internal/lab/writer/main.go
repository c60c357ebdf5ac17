// Command writer is the guest's half of [lab.Load]. It writes numbered records
// straight to a disk from several threads until a file appears, and then prints
// how many each has had acknowledged. Each place gets a draft, then its record,
// and then nothing more, so a write that lands late shows for good.
package main

import (
	"encoding/binary"
	"fmt"
	"os"
	"strconv"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

const (
	threads    = 4
	recordSize = 4096
	// pause leaves an emulated processor time for the code under test.
	pause = 25 * time.Millisecond
)

func main() {
	device, stopFile := os.Args[1], os.Args[2]
	first, _ := strconv.ParseInt(os.Args[3], 10, 64)
	disk, err := os.OpenFile(device, os.O_WRONLY|unix.O_DIRECT, 0)
	must(err)
	var counts [threads]int64
	var all sync.WaitGroup
	for thread := range int64(threads) {
		all.Go(func() {
			record, err := unix.Mmap(-1, 0, recordSize, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_ANON|unix.MAP_PRIVATE)
			must(err)
			// The end of the disk bounds the loop.
			for ; unix.Access(stopFile, unix.F_OK) != nil; counts[thread]++ {
				offset := first + (counts[thread]*threads+thread)*recordSize
				for _, mask := range []uint64{0, ^uint64(0)} {
					for i := int64(0); i < recordSize; i += 8 {
						binary.BigEndian.PutUint64(record[i:], mask^uint64(offset+i))
					}
					_, err := disk.WriteAt(record, offset)
					must(err)
				}
				time.Sleep(pause)
			}
		})
	}
	all.Wait()
	must(disk.Sync())
	fmt.Println("done", counts[0], counts[1], counts[2], counts[3])
}

func must(err error) {
	if err != nil {
		fmt.Println("failed:", err)
		os.Exit(1)
	}
}
