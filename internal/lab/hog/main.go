// Command hog is the guest's half of [lab.Hog]. It marks each page of as many
// mebibytes as its argument says, and fails if one comes back changed.
package main

import (
	"encoding/binary"
	"log"
	"os"
	"strconv"

	"golang.org/x/sys/unix"
)

func main() {
	mebibytes, _ := strconv.Atoi(os.Args[1])
	memory, err := unix.Mmap(-1, 0, mebibytes<<20, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_ANON|unix.MAP_PRIVATE|unix.MAP_NORESERVE)
	if err != nil {
		log.Fatal(err)
	}
	page := os.Getpagesize()
	for at := 0; at < len(memory); at += page {
		binary.BigEndian.PutUint64(memory[at:], ^uint64(at))
	}
	// A sample of the pages, newest first: reading all would swap for minutes.
	for at := len(memory) - page; at >= 0; at -= 64 * page {
		if binary.BigEndian.Uint64(memory[at:]) != ^uint64(at) {
			log.Fatalf("the page at %d has changed", at)
		}
	}
}
