package importexport

import (
	"cmp"
	"compress/gzip"
	"crypto/rand"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/spillway-db/spillway/internal/base/durable"
)

// WriteFile fills a file through write, compressing it if its name ends in .gz. A regular file is
// replaced only once it is complete, so a failed export neither passes for whole nor ruins an older one.
func WriteFile(path string, write func(io.Writer) error) error {
	if strings.EqualFold(filepath.Ext(path), ".gz") {
		write = compressing(write)
	}
	mode := fs.FileMode(0o666)
	if existing, err := os.Lstat(path); err == nil && !existing.Mode().IsRegular() {
		// Renaming would replace the pipe, device or link itself.
		file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, mode)
		if err != nil {
			return err
		}
		return errors.Join(write(file), file.Close())
	} else if err == nil {
		mode = existing.Mode().Perm()
	}
	file, err := os.OpenFile(path+".partial-"+rand.Text()[:8], os.O_WRONLY|os.O_CREATE|os.O_EXCL, mode)
	if failure, ok := errors.AsType[*fs.PathError](err); ok {
		failure.Path = path
	}
	if err != nil {
		return err
	}
	if err = cmp.Or(write(file), file.Sync(), file.Close()); err == nil {
		err = os.Rename(file.Name(), path)
	}
	if err != nil {
		return errors.Join(err, os.Remove(file.Name()))
	}
	return durable.Sync(filepath.Dir(path))
}

func compressing(write func(io.Writer) error) func(io.Writer) error {
	return func(out io.Writer) error {
		zipped := gzip.NewWriter(out)
		if err := write(zipped); err != nil {
			return err
		}
		return zipped.Close()
	}
}
