package rootfs

import (
	"context"
	"fmt"
	"os"
)

// Find returns the device that [Mount] would take from c.LUN, for an initramfs
// that mounts the root itself. It may try file systems on dir, and leaves none there.
func Find(ctx context.Context, c Config, dir string) (string, error) {
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return "", err
	}
	seen := scan([]string{c.LUN})
	root, err := c.choose(seen, func(v volume) error { return c.try(ctx, v, seen, dir) })
	switch {
	case err != nil:
		return "", err
	case root.unusable() != nil || len(c.types(root)) == 0:
		return "", fmt.Errorf("%v is no file system to mount; check the LUN, or give the root path as netroot= and what lies on top as root=", root)
	}
	c.Log.Infof("root: using %v", root)
	return root.device, nil
}
