package lab_test

import (
	"strings"
	"testing"

	"github.com/iscsiboot/iscsiboot/internal/lab"
)

func TestDebianCopiesArePrivate(t *testing.T) {
	t.Parallel()
	l := lab.New(t)
	first, second := l.Debian("open-iscsi"), l.Debian("open-iscsi")
	if got := first.Must("touch /mark; iscsiadm --version; modinfo -k $KERNEL -F name iscsi_tcp"); !strings.HasSuffix(got, "iscsi_tcp\n") {
		t.Errorf("got %q, want the module's name", got)
	}
	if r := second.Run("test -e /mark"); r.Code != 1 {
		t.Errorf("one copy's file shows in another: %v", r)
	}
}
