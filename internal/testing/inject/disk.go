package inject

import (
	"bytes"
	"crypto/rand"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"syscall"
)

const (
	sectorBytes = 512
	pageBytes   = 4 << 10
)

// Disk is a directory that records what has been synced elsewhere on its file system. It promises only
// what POSIX does: syncing a file saves its contents and not its name, and syncing a directory saves
// its names and not their contents. Many processes may share one.
type Disk string

// fileID is an inode number, or zero for a directory.
type fileID uint64

// entries is what a directory holds.
type entries map[string]fileID

func (d Disk) link(id fileID) string     { return fmt.Sprintf("%s/link-%d", d, id) }
func (d Disk) contents(id fileID) string { return fmt.Sprintf("%s/file-%d", d, id) }
func (d Disk) listing(dir string) string {
	return fmt.Sprintf("%s/dir-%x", d, sha256.Sum256([]byte(filepath.Clean(dir))))
}
func (d Disk) temporary() string { return fmt.Sprintf("%s/new-%s", d, rand.Text()) }

// Sync records a file or a directory as it now stands.
func (d Disk) Sync(path string) error {
	id, err := d.pin(path)
	if err != nil {
		return err
	}
	if id == 0 {
		return d.syncDir(path)
	}
	data, err := os.ReadFile(d.link(id))
	if err != nil {
		return err
	}
	return d.put(d.contents(id), data)
}

func (d Disk) put(path string, data []byte) error {
	draft := d.temporary()
	if err := os.WriteFile(draft, data, 0o600); err != nil {
		return err
	}
	return os.Rename(draft, path)
}

// pin returns a file's id, and links to the file so that the id is never reused.
func (d Disk) pin(path string) (fileID, error) {
	id, err := identify(path)
	if _, unpinned := os.Lstat(d.link(id)); err != nil || id == 0 || unpinned == nil {
		return id, err
	}
	// Another file may be taking the name, so the link says which was pinned.
	draft := d.temporary()
	if err := os.Link(path, draft); err != nil {
		return 0, err
	}
	if id, err = identify(draft); err != nil {
		return 0, err
	}
	return id, os.Rename(draft, d.link(id))
}

func identify(path string) (fileID, error) {
	info, err := os.Lstat(path)
	if err != nil || info.IsDir() {
		return 0, err
	}
	return fileID(info.Sys().(*syscall.Stat_t).Ino), nil
}

func (d Disk) syncDir(path string) (err error) {
	// The lock keeps an older listing from replacing a newer one.
	dir, err := os.Open(path)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, dir.Close()) }()
	if err := syscall.Flock(int(dir.Fd()), syscall.LOCK_EX); err != nil {
		return err
	}
	live, synced, err := d.entries(path)
	if err != nil {
		return err
	}
	err = d.putListing(path, live)
	for name, id := range synced {
		if _, kept := live[name]; id == 0 && !kept {
			// A new directory of that name starts empty.
			err = errors.Join(err, os.RemoveAll(d.listing(filepath.Join(path, name))))
		}
	}
	return err
}

// putListing writes over the last listing if it can, since making and deleting a file for each sync
// costs more than all else that the disk does. No kill tears a write within one page.
func (d Disk) putListing(dir string, live entries) error {
	data, err := json.Marshal(live)
	if err != nil {
		return err
	}
	if len(data) > pageBytes {
		return d.put(d.listing(dir), data)
	}
	file, err := os.OpenFile(d.listing(dir), os.O_WRONLY|os.O_CREATE, 0o600)
	if err != nil {
		return err
	}
	_, err = file.Write(data)
	return errors.Join(err, file.Close())
}

func (d Disk) entries(dir string) (live, synced entries, err error) {
	found, err := os.ReadDir(dir)
	if err != nil {
		return nil, nil, err
	}
	live = entries{}
	for _, entry := range found {
		if id, err := d.pin(filepath.Join(dir, entry.Name())); err == nil {
			live[entry.Name()] = id
		} else if !errors.Is(err, fs.ErrNotExist) {
			return nil, nil, err
		}
	}
	data, err := readIfPresent(d.listing(dir))
	if len(data) > 0 {
		// The end of a longer listing may follow.
		err = json.NewDecoder(bytes.NewReader(data)).Decode(&synced)
	}
	return live, synced, err
}

func readIfPresent(path string) ([]byte, error) {
	data, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	return data, err
}

// LosePower leaves the tree at dir as a loss of power would. Nothing may be using it. Each name, length
// and sector that has changed since its last sync keeps the change only if survives says so.
func (d Disk) LosePower(dir string, survives func() bool) error {
	live, synced, err := d.entries(dir)
	if err != nil {
		return err
	}
	names := slices.AppendSeq(slices.Collect(maps.Keys(live)), maps.Keys(synced))
	slices.Sort(names)
	for _, name := range slices.Compact(names) {
		path := filepath.Join(dir, name)
		id, exists := live[name]
		if old, existed := synced[name]; (old != id || existed != exists) && !survives() {
			if id, exists = old, existed; err == nil {
				err = d.revert(path, id, exists)
			}
		}
		switch {
		case err != nil:
			return err
		case exists && id == 0:
			err = d.LosePower(path, survives)
		case exists:
			err = d.tear(id, survives)
		}
	}
	return errors.Join(err, d.syncDir(dir))
}

func (d Disk) revert(path string, id fileID, existed bool) error {
	if err := os.RemoveAll(path); err != nil || !existed {
		return err
	}
	if id == 0 {
		return os.Mkdir(path, 0o700)
	}
	return os.Link(d.link(id), path)
}

func (d Disk) tear(id fileID, survives func() bool) error {
	live, liveErr := os.ReadFile(d.link(id))
	synced, syncedErr := readIfPresent(d.contents(id))
	if err := errors.Join(liveErr, syncedErr); err != nil || bytes.Equal(live, synced) {
		return err
	}
	left := make([]byte, len(synced))
	if survives() {
		left = make([]byte, len(live))
	}
	copy(left, synced)
	for at, end := 0, min(len(left), len(live)); at < end; at += sectorBytes {
		if sector := live[at:min(at+sectorBytes, end)]; !bytes.HasPrefix(left[at:], sector) && survives() {
			copy(left[at:], sector)
		}
	}
	return errors.Join(os.WriteFile(d.link(id), left, 0o600), d.put(d.contents(id), left))
}
