package console

import (
	"strings"
	"testing"
	"unicode/utf8"
)

func TestLongLinesAreCutBetweenCharacters(t *testing.T) {
	line := "x" + strings.Repeat("ä", 1000)
	records := kernelRecords(line)
	if strings.Join(records, "") != line {
		t.Error("part of the line was lost")
	}
	for _, record := range records {
		if len(record) > maxKernelRecord || !utf8.ValidString(record) {
			t.Errorf("bad record %q", record)
		}
	}
}
