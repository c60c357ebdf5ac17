package main

func ticks() uint64
