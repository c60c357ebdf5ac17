package uevent

import (
	"context"
	"errors"
	"testing"
)

const partitionAdded = "add@/devices/virtual/block/loop0/loop0p1\x00ACTION=add\x00DEVPATH=/devices/virtual/block/loop0/loop0p1\x00" +
	"SUBSYSTEM=block\x00DEVNAME=loop0p1\x00PARTNAME=a=b\x00SEQNUM=1201\x00"

func TestParse(t *testing.T) {
	e, ok := parse([]byte(partitionAdded))
	if !ok || e.Action != "add" || e.DevPath != "/devices/virtual/block/loop0/loop0p1" || e.Vars["PARTNAME"] != "a=b" {
		t.Errorf("got %+v, %v", e, ok)
	}
	if !e.Concerns("block") || e.Concerns("net") || !(Event{Action: Overflow}).Concerns("net") {
		t.Error("an event concerns its own subsystem, and an overflow all of them")
	}
	for _, message := range []string{"", "add@/x", "libudev\x00ACTION=add\x00DEVPATH=/x\x00"} {
		if e, ok := parse([]byte(message)); ok {
			t.Errorf("%q gave %+v", message, e)
		}
	}
}

func TestNextEndsWithItsContext(t *testing.T) {
	l, err := Listen()
	if err != nil {
		t.Fatal(err)
	}
	defer l.Close()
	ctx, cancel := context.WithCancel(t.Context())
	go cancel()
	for err == nil {
		_, err = l.Next(ctx)
	}
	if !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
}

func FuzzParse(f *testing.F) {
	f.Add([]byte(partitionAdded))
	f.Add([]byte("@\x00=\x00\x00"))
	f.Fuzz(func(t *testing.T, message []byte) {
		if e, ok := parse(message); ok && (e.Action == "" || e.Vars["DEVPATH"] != e.DevPath) {
			t.Errorf("got %+v", e)
		}
	})
}
