package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"iter"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/gofrs/flock"

	"github.com/spillway-db/spillway/internal/service/salvage"
	"github.com/spillway-db/spillway/internal/storage/objectstore"
	"github.com/spillway-db/spillway/metadata"
)

// source is a surviving data directory. It is locked, so that no node starts there, and is only ever read.
type source struct {
	dataDir
	// identity is empty if it cannot be read.
	identity identity
	replicas map[metadata.ServiceID]string
}

type sources []*source

// openSources returns those that it has opened even with an error, and notes of what it got round.
func openSources(paths []string) (opened sources, notes []string, err error) {
	for _, given := range paths {
		path, err := filepath.Abs(given)
		if err != nil || given == "" {
			return opened, nil, cmp.Or(err, errors.New("--from must name a data directory"))
		}
		if slices.ContainsFunc(opened, func(other *source) bool { return sameFile(other.path, path) }) {
			continue
		}
		one := &source{dataDir: dataDir{path: path, lock: readLock(path)}, replicas: make(map[metadata.ServiceID]string)}
		opened = append(opened, one)
		note, err := one.open()
		if err != nil {
			return opened, nil, err
		}
		if note != "" {
			notes = append(notes, note)
		}
	}
	return opened, notes, nil
}

// readLock returns a lock that neither creates nor writes a directory's lock file.
func readLock(dir string) *flock.Flock {
	return flock.New(filepath.Join(dir, lockFile), flock.SetFlag(os.O_RDONLY))
}

func (s *source) open() (note string, err error) {
	if _, err := os.ReadDir(s.path); err != nil {
		return "", fmt.Errorf("--from: %w", err)
	}
	if locked, err := s.lock.TryRLock(); err == nil && !locked {
		return "", fmt.Errorf("%w: a spillway process is using %s; stop it first", ErrAlive, s.path)
	} else if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return "", fmt.Errorf("lock %s: %w", s.path, err)
	}
	groups, err := s.groups()
	if err != nil {
		return "", err
	}
	for _, id := range groups {
		s.replicas[id] = s.groupDir(id)
	}
	known, err := s.load()
	switch {
	case err != nil && !errors.Is(err, errNoIdentity):
		return "", err
	case known == nil && len(groups) == 0:
		return "", fmt.Errorf("%s is no node's data directory: it has no readable %s, and nothing in %s or %s", s.path, identityFile, indexDir, journalsDir)
	case known == nil:
		return s.join(identityFile) + " is missing or damaged", nil
	}
	s.identity = *known
	return "", nil
}

func (all sources) close() (err error) {
	for _, one := range all {
		err = errors.Join(err, one.Close())
	}
	return err
}

// read also gathers the nodes' high-water marks, which show whether a log is an older copy.
func (all sources) read(ctx context.Context, store objectstore.Store) (*salvage.Survivors, error) {
	var dirs []salvage.Directory
	byNode := make(map[metadata.NodeID]map[metadata.ServiceID][]metadata.Position)
	for _, one := range all {
		id := one.identity.Node
		reached, deposited := byNode[id], &deposit{store: store, node: id}
		if reached == nil || id == "" {
			reached = make(map[metadata.ServiceID][]metadata.Position)
			byNode[id] = reached
		}
		own, err := one.marks()
		if err = errors.Join(err, deposited.load(ctx)); err != nil {
			return nil, err
		}
		for _, found := range []marks{own, deposited.stored} {
			for group, mark := range found {
				reached[group] = append(reached[group], mark.Last)
			}
		}
		dirs = append(dirs, salvage.Directory{Path: one.path, Node: id, Federation: one.identity.Federation, Replicas: one.replicas, Reached: reached})
	}
	return salvage.Read(dirs)
}

// holding returns the directory that path is, or lies in, or nil.
func (all sources) holding(path string) *source {
	for dir := range ancestry(path) {
		for _, one := range all {
			if sameFile(one.path, dir) {
				return one
			}
		}
	}
	return nil
}

// store returns where the directories say that their segment store is. Of several copies inside them, it
// takes the one with the latest recovery snapshot, whose names sort by age.
func (all sources) store() (string, error) {
	var inside, latest string
	var named []string
	for _, one := range all {
		if one.identity.Segments != "" && !slices.Contains(named, one.identity.Segments) {
			named = append(named, one.identity.Segments)
		}
		if _, err := os.Stat(one.join(segmentsDir)); err != nil || (one.identity.Segments != "" && filepath.Base(one.identity.Segments) != segmentsDir) {
			continue
		}
		// The pattern is well formed, and a store that cannot be listed is reported when it is read.
		snapshots, _ := fs.Glob(os.DirFS(one.join(segmentsDir)), "recovery/*")
		if newest := slices.Max(append(snapshots, "")); newest > latest || (inside == "" && one.identity.Segments == "") {
			inside, latest = one.join(segmentsDir), newest
		}
	}
	switch {
	case inside != "":
		return inside, nil
	case len(named) == 1:
		return named[0], nil
	case len(named) == 0:
		return "", errors.New("the --from directories do not say where their segment store is; give --segments")
	}
	return "", fmt.Errorf("the --from directories name the segment stores %s; choose one with --segments", strings.Join(named, " and "))
}

func sameFile(a, b string) bool {
	first, errFirst := os.Stat(a)
	second, errSecond := os.Stat(b)
	return errFirst == nil && errSecond == nil && os.SameFile(first, second)
}

// ancestry yields a local path and the directories above it.
func ancestry(path string) iter.Seq[string] {
	return func(yield func(string) bool) {
		dir, err := filepath.Abs(path)
		if err != nil || strings.Contains(path, ":/") {
			return
		}
		for yield(dir) && dir != filepath.Dir(dir) {
			// A link may lead below another directory. A path that does not exist yet has none to follow.
			if target, err := filepath.EvalSymlinks(dir); err == nil {
				dir = target
			}
			dir = filepath.Dir(dir)
		}
	}
}
