package raftgroup

import (
	"bytes"
	"cmp"
	"errors"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"sync"

	"github.com/spillway-db/spillway/internal/base/durable"
	"github.com/spillway-db/spillway/metadata"
)

// HighWater is how far a replica had got. It is kept outside the replica's directory, and written only
// after what it describes is durable. So it may be stale or missing, but only an older copy of the
// directory falls short of it.
type HighWater struct {
	// Last is the end of the last batch that held more than an election's empty entries, and Era the term
	// that the replica was in when it stored that. No leader of that term can take it back.
	Last metadata.Position `cbor:"1,keyasint,omitempty"`
	Era  uint64            `cbor:"2,keyasint,omitempty"`
	// Commit is an index, no later than Last, that was known to be committed.
	Commit uint64 `cbor:"3,keyasint,omitempty"`
	// Voted is the last term in which the replica voted.
	Voted uint64 `cbor:"4,keyasint,omitempty"`
	// Admitted tells a replica from those that were on its node before it.
	Admitted uint64 `cbor:"5,keyasint,omitempty"`
	// Owed says that the log was found to fall short of Last, and has yet to reach it again.
	Owed bool `cbor:"6,keyasint,omitempty"`
}

// extent is how far a replica's own files go.
type extent struct {
	last                  metadata.Position
	term, voted, admitted uint64
}

// before orders the ends of logs, as an election does.
func before(a, b metadata.Position) bool {
	return cmp.Or(cmp.Compare(a.Term, b.Term), cmp.Compare(a.Index, b.Index)) < 0
}

// exposes reports whether files of that extent have lost entries. In a later term a leader may have cut
// the log short, under a release that keeps no marks.
func (m HighWater) exposes(files extent) bool {
	return m.Admitted >= files.admitted && before(files.last, m.Last) && (m.Owed || files.term <= m.Era)
}

// weigh returns the mark to go on from, given those that were found. The first is the replica's own.
func weigh(files extent, found ...HighWater) HighWater {
	next := HighWater{Admitted: files.admitted}
	for i, mark := range found {
		if mark.Admitted < files.admitted {
			continue
		}
		next.Voted = max(next.Voted, mark.Voted)
		switch {
		case mark.exposes(files):
			if !next.Owed || before(next.Last, mark.Last) {
				next.Last, next.Era, next.Commit, next.Owed = mark.Last, mark.Era, 0, true
			}
		case i == 0:
			next.Last, next.Era, next.Commit = mark.Last, mark.Era, mark.Commit
		}
	}
	return next
}

// ReadHighWater returns the mark in a file. One that is missing, or was torn by a loss of power, says nothing.
func ReadHighWater(path string) (HighWater, error) {
	data, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return HighWater{}, nil
	} else if err != nil {
		return HighWater{}, err
	}
	mark, err := readRecord[HighWater](bytes.NewReader(data))
	if errors.Is(err, ErrDamaged) {
		return HighWater{}, nil
	}
	return mark, err
}

// gauge holds a running replica's mark, and writes it in place. It does not sync, which would double the
// cost of a write: the mark outlives the process, and a loss of power only leaves an earlier one.
type gauge struct {
	// path is empty if the mark is not stored.
	path   string
	logger *slog.Logger

	mu      sync.Mutex
	mark    HighWater
	file    *os.File
	buffer  bytes.Buffer
	failing bool
	closed  bool
}

func (g *gauge) read() HighWater {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.mark
}

// update does not fail, since a stale mark is still a true one.
func (g *gauge) update(edit func(*HighWater)) {
	g.mu.Lock()
	defer g.mu.Unlock()
	earlier := g.mark
	if edit(&g.mark); g.closed || (g.mark == earlier && !g.failing) {
		return
	}
	err := g.write()
	if err != nil && !g.failing {
		g.logger.Warn("cannot record how far a replica has got", "error", err)
	}
	g.failing = err != nil
}

func (g *gauge) write() (err error) {
	if g.path == "" {
		return nil
	}
	if g.file == nil {
		if err := os.MkdirAll(filepath.Dir(g.path), 0o700); err != nil {
			return err
		}
		if g.file, err = os.OpenFile(g.path, os.O_WRONLY|os.O_CREATE, 0o600); err != nil {
			return err
		}
	}
	g.buffer.Reset()
	if err := writeRecord(&g.buffer, g.mark); err != nil {
		return err
	}
	_, err = g.file.WriteAt(g.buffer.Bytes(), 0)
	return err
}

// persist makes the mark durable.
func (g *gauge) persist() error {
	g.mu.Lock()
	defer g.mu.Unlock()
	if err := g.write(); err != nil || g.path == "" {
		return err
	}
	dir := filepath.Dir(g.path)
	return errors.Join(g.file.Sync(), durable.Sync(dir), durable.Sync(filepath.Dir(dir)))
}

func (g *gauge) close() error {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.closed = true; g.file == nil {
		return nil
	}
	return g.file.Close()
}
