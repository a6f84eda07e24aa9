package objectstore

import (
	"bufio"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"

	"github.com/spillway-db/spillway/internal/base/durable"
)

const (
	writeBufferSize = 256 << 10
	// writebackBytes keeps a segment from reaching the disk all at once, ahead of the journals' syncs.
	writebackBytes = 512 << 10

	// Nodes that share a mount may run as different users of one group. The umask narrows these.
	dirMode  = 0o770
	fileMode = 0o660
)

type fileUpload struct {
	ctx    context.Context
	store  *directory
	name   string
	file   *os.File // nil once the upload has ended
	buffer *bufio.Writer
	// size is what has been written, and started how much of it is on its way to the disk.
	size, started int64
	// replaces lets the upload take a name that is in use.
	replaces bool
}

func (d *directory) Create(ctx context.Context, name string) (Upload, error) {
	return d.begin(ctx, name, false)
}

func (d *directory) begin(ctx context.Context, name string, replaces bool) (Upload, error) {
	if err := errors.Join(checkCall(ctx, name), d.present()); err != nil {
		return nil, err
	}
	if err := os.Mkdir(d.path(uploadsDir), dirMode); err != nil && !errors.Is(err, fs.ErrExist) {
		return nil, unavailable(err)
	}
	file, err := os.OpenFile(d.path(uploadsDir+"/"+rand.Text()), os.O_WRONLY|os.O_CREATE|os.O_EXCL, fileMode)
	if err != nil {
		return nil, unavailable(err)
	}
	return &fileUpload{ctx: ctx, store: d, name: name, file: file, buffer: bufio.NewWriterSize(file, writeBufferSize), replaces: replaces}, nil
}

func (u *fileUpload) Write(p []byte) (int, error) {
	if u.file == nil {
		return 0, errUploadEnded
	}
	if err := u.ctx.Err(); err != nil {
		return 0, err
	}
	written, err := u.buffer.Write(p)
	u.size += int64(written)
	if ready := (u.size - int64(u.buffer.Buffered())) / writebackBytes * writebackBytes; ready > u.started {
		startWriteback(u.file, u.started, ready-u.started)
		u.started = ready
	}
	return written, unavailable(err)
}

func (u *fileUpload) Commit() error {
	if u.file == nil {
		return errUploadEnded
	}
	return errors.Join(u.publish(), u.Abort())
}

func (u *fileUpload) publish() error {
	if err := errors.Join(u.ctx.Err(), u.store.present()); err != nil {
		return err
	}
	if err := u.buffer.Flush(); err != nil {
		return unavailable(err)
	}
	if err := u.file.Sync(); err != nil {
		return unavailable(err)
	}
	path := u.store.path(u.name)
	if dir := filepath.Dir(path); dir != u.store.root {
		if err := durable.MkdirAllMode(dir, dirMode); err != nil {
			return unavailable(err)
		}
	}
	place := linkNew
	if u.replaces {
		place = os.Rename
	}
	err := place(u.file.Name(), path)
	if errors.Is(err, fs.ErrExist) {
		return fmt.Errorf("%s is %w", u.name, ErrExists)
	}
	if err != nil {
		return unavailable(err)
	}
	u.store.saw(u.name)
	return unavailable(durable.Sync(filepath.Dir(path)))
}

func (u *fileUpload) Abort() error {
	file := u.file
	if file == nil {
		return nil
	}
	u.file = nil
	return unavailable(errors.Join(file.Close(), unlessAbsent(os.Remove(file.Name()))))
}

// linkNew gives a file a name that must be free. A link does that in one step, which a rename
// cannot; a file system without links has to look first.
func linkNew(from, to string) error {
	err := os.Link(from, to)
	if errors.Is(err, fs.ErrExist) && sameFile(from, to) {
		// NFS reports this of a link that it made, when it has to resend the request.
		return nil
	}
	if !errors.Is(err, errors.ErrUnsupported) && !errors.Is(err, syscall.EPERM) {
		return err
	}
	if _, err = os.Lstat(to); err == nil {
		return fs.ErrExist
	}
	if !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return os.Rename(from, to)
}

func sameFile(a, b string) bool {
	infoA, errA := os.Stat(a)
	infoB, errB := os.Stat(b)
	return errA == nil && errB == nil && os.SameFile(infoA, infoB)
}
