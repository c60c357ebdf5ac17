package records

import (
	"context"
	"errors"

	"github.com/iscsiboot/iscsiboot/internal/linux/rundir"
)

// Lock keeps two commands from making or ending sessions at once.
func Lock(ctx context.Context) (unlock func(), err error) {
	if unlock, err = rundir.Lock(ctx, "lock"); err != nil && ctx.Err() != nil {
		return nil, errors.New("another iscsiboot is still attaching or detaching")
	}
	return unlock, err
}
