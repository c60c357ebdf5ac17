package rootfs

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"strings"

	"golang.org/x/sys/unix"
)

// maxLinks is the kernel's limit on symbolic links in one path.
const maxLinks = 40

// FindInit returns the path of init in the root mounted on dir: wanted, or if
// that is empty the first of those that the kernel tries.
func FindInit(dir, wanted string) (string, error) {
	if wanted != "" {
		if err := executable(dir, wanted); err != nil {
			return "", fmt.Errorf("cannot run init=%s: %w", wanted, err)
		}
		return wanted, nil
	}
	usual := []string{"/sbin/init", "/etc/init", "/bin/init", "/bin/sh"}
	for _, init := range usual {
		if executable(dir, init) == nil {
			return init, nil
		}
	}
	return "", fmt.Errorf("there is no init: none of %s is a program", strings.Join(usual, ", "))
}

func executable(dir, name string) error {
	file, err := Resolve(dir, name)
	if err != nil {
		return err
	}
	if info, err := os.Stat(file); err != nil || !info.Mode().IsRegular() || info.Mode()&0o111 == 0 {
		return errors.New("it is not an executable file")
	}
	return nil
}

type absentError string

func (e absentError) Error() string { return string(e) + " does not exist" }

func (absentError) Is(target error) bool { return target == fs.ErrNotExist }

// Resolve returns the path that name will lead to once dir is the root. Thus
// an absolute symbolic link, as /sbin/init often is, stays within dir.
func Resolve(dir, name string) (string, error) {
	done, links := "/", 0
	for rest := name; rest != ""; {
		var element string
		element, rest, _ = strings.Cut(rest, "/")
		next := path.Join(done, element)
		target, err := os.Readlink(dir + next)
		switch {
		case errors.Is(err, unix.EINVAL): // not a link
			done = next
			continue
		case errors.Is(err, fs.ErrNotExist):
			return "", absentError(next)
		case err != nil:
			return "", fmt.Errorf("%s: %w", next, errors.Unwrap(err))
		}
		if links++; links > maxLinks {
			return "", fmt.Errorf("%s: %w", next, unix.ELOOP)
		}
		if path.IsAbs(target) {
			done = "/"
		}
		rest = target + "/" + rest
	}
	return path.Join(dir, done), nil
}
