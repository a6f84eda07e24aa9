package durable

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/spillway-db/spillway/internal/testing/testutil"
)

func TestRewriteKeepsWhoMayReadTheFile(t *testing.T) {
	dir := t.TempDir()
	path, link := filepath.Join(dir, "tokens"), filepath.Join(dir, "link")
	testutil.Must(t, errors.Join(os.WriteFile(path, []byte("old"), 0o600), os.Chmod(path, 0o440), os.Symlink(path, link)))
	if os.Geteuid() == 0 {
		testutil.Must(t, os.Chown(path, 1234, 5678))
	}
	// This is what setfacl -m u:4321:r stores.
	list := []byte("\x02\x00\x00\x00" + "\x01\x00\x04\x00\xff\xff\xff\xff" + "\x02\x00\x04\x00\xe1\x10\x00\x00" +
		"\x04\x00\x04\x00\xff\xff\xff\xff" + "\x10\x00\x04\x00\xff\xff\xff\xff" + "\x20\x00\x00\x00\xff\xff\xff\xff")
	if err := unix.Setxattr(path, accessAttributes[0], list, 0); errors.Is(err, unix.ENOTSUP) {
		list = nil
	} else {
		testutil.Must(t, err)
	}
	var before, after unix.Stat_t
	testutil.Must(t, errors.Join(unix.Stat(path, &before), Rewrite(link, []byte("new")), unix.Stat(path, &after)))

	if before.Uid != after.Uid || before.Gid != after.Gid || before.Mode != after.Mode {
		t.Errorf("%d:%d with mode %o became %d:%d with mode %o", before.Uid, before.Gid, before.Mode, after.Uid, after.Gid, after.Mode)
	}
	if kept := attribute(path, accessAttributes[0]); !bytes.Equal(kept, list) {
		t.Errorf("the access control list %x became %x", list, kept)
	}
	data, readErr := os.ReadFile(path)
	entries, listErr := os.ReadDir(dir)
	if testutil.Must(t, errors.Join(readErr, listErr)); string(data) != "new" || len(entries) != 2 {
		t.Errorf("the link's target holds %q, and the directory %v", data, entries)
	}
}
