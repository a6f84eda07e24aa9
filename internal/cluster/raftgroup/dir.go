package raftgroup

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/spillway-db/spillway/internal/base/durable"
)

// A replica's directory holds these, and the log's segments.
const (
	stateName     = "state"
	snapshotName  = "snapshot"
	destroyedName = "destroyed"
	logSuffix     = ".wal"
	tempSuffix    = ".tmp"
)

// Destroy deletes the directory of a closed replica. After a crash, Open finds all of the replica or
// none of it.
func Destroy(dir string) error {
	err := os.WriteFile(filepath.Join(dir, destroyedName), nil, 0o600)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err != nil {
		return err
	}
	if err := durable.Sync(dir); err != nil {
		return err
	}
	if err := removeMatching(dir, func(name string) bool { return name != destroyedName }); err != nil {
		return err
	}
	if err := os.RemoveAll(dir); err != nil {
		return err
	}
	return durable.Sync(filepath.Dir(dir))
}

// Intact fails with ErrDamaged if dir has been emptied, or a Destroy of it has begun. Open would take it
// for a new replica, which votes for anyone.
func Intact(dir string) error {
	_, stateErr := os.Stat(filepath.Join(dir, stateName))
	_, markerErr := os.Stat(filepath.Join(dir, destroyedName))
	if errors.Is(stateErr, fs.ErrNotExist) || markerErr == nil {
		return fmt.Errorf("%w: the state file of %s is missing, or its deletion was cut short", ErrDamaged, dir)
	}
	return stateErr
}

// prepareDir makes dir durable, and clears away what a crash left unfinished.
func prepareDir(dir string) error {
	if _, err := os.Stat(filepath.Join(dir, destroyedName)); err == nil {
		if err := Destroy(dir); err != nil {
			return err
		}
	} else if !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if err := makeDir(filepath.Clean(dir)); err != nil {
		return err
	}
	return removeMatching(dir, func(name string) bool { return strings.HasSuffix(name, tempSuffix) })
}

func makeDir(dir string) error { return durable.MkdirAllMode(dir, 0o750) }

func removeMatching(dir string, matches func(name string) bool) error {
	entries, err := os.ReadDir(dir)
	if err != nil {
		return err
	}
	for _, entry := range entries {
		if matches(entry.Name()) {
			if err := os.RemoveAll(filepath.Join(dir, entry.Name())); err != nil {
				return err
			}
		}
	}
	return durable.Sync(dir)
}

// draft is a file that replaces another atomically, or vanishes.
type draft struct {
	*os.File
	target string
	ended  bool
}

func newDraft(dir, name string) (*draft, error) {
	file, err := os.CreateTemp(dir, name+"-*"+tempSuffix)
	if err != nil {
		return nil, err
	}
	return &draft{File: file, target: filepath.Join(dir, name)}, nil
}

// publish renames a draft that the caller has synced.
func (d *draft) publish() error {
	if err := os.Rename(d.Name(), d.target); err != nil {
		return err
	}
	d.ended = true
	return errors.Join(d.Close(), durable.Sync(filepath.Dir(d.target)))
}

// abandon does nothing after publish.
func (d *draft) abandon() error {
	if d.ended {
		return nil
	}
	d.ended = true
	return errors.Join(d.Close(), os.Remove(d.Name()))
}
