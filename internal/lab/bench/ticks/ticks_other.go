//go:build !amd64

package main

func ticks() uint64 { panic("only an amd64 guest has this counter") }
