package durable

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
)

// Rewrite atomically replaces a file that another user may be reading, as when root edits a node's
// tokens. It follows links, and keeps the file's owner, group, mode and access control list. If it cannot
// keep them it changes nothing. A file that does not exist is made as WriteFile makes it.
func Rewrite(path string, data []byte) error {
	// Replacing a link would leave those who read its target with the old contents.
	target, err := filepath.EvalSymlinks(path)
	if errors.Is(err, fs.ErrNotExist) {
		return WriteFile(path, data)
	} else if err != nil {
		return err
	}
	next, err := os.CreateTemp(filepath.Dir(target), "."+filepath.Base(target)+"-")
	if err != nil {
		return err
	}
	if err = copyAccess(target, next); err != nil {
		err = fmt.Errorf("cannot keep the owner and permissions of %s, so it is unchanged; run this as its owner or as root: %w", path, err)
	} else {
		_, err = next.Write(data)
	}
	if err = errors.Join(err, next.Sync(), next.Close()); err == nil {
		err = os.Rename(next.Name(), target)
	}
	if err != nil {
		return errors.Join(err, os.Remove(next.Name()))
	}
	return Sync(filepath.Dir(target))
}
