package salvage

import (
	"errors"
	"io"
	"slices"

	"github.com/spillway-db/spillway/internal/cluster/metaindex"
	"github.com/spillway-db/spillway/internal/cluster/raftgroup"
	"github.com/spillway-db/spillway/internal/storage/recovery"
	"github.com/spillway-db/spillway/metadata"
)

const theIndex = "the metadata index"

// newestIndex is the latest state of the metadata index that can be pieced together.
type newestIndex struct {
	*metadata.State
	// doubt says why there may have been later changes. It is empty if there were none.
	doubt string
}

func (s *Survivors) newestIndex(store recovery.Stored) (newestIndex, error) {
	history := s.history(metadata.IndexGroup)
	best, err := rollForward(history, store.Index)
	if err != nil {
		return best, err
	}
	// An older copy that has been started again has a later term than a newer one, but fewer changes.
	for _, one := range s.groups[metadata.IndexGroup] {
		alone := raftgroup.Combine(one.Remains)
		if last := alone.Last(); last.Term == history.Last().Term && last.Index <= history.Last().Index {
			continue
		}
		if rival, err := rollForward(alone, store.Index); err != nil {
			return best, err
		} else if rival.Revision > best.Revision && rival.LastID >= best.LastID {
			best, history = rival, alone
		}
	}
	if best.Revision == 0 {
		return best, errors.New("neither the segment store nor a --from directory has a readable copy of the metadata index; " +
			"give --from the directory of a node with the metadata role")
	}
	if shortfall := s.shortfall(metadata.IndexGroup, theIndex, &history, best.Index); best.doubt == "" || len(s.groups[metadata.IndexGroup]) == 0 {
		best.doubt = shortfall
	}
	return best, nil
}

// rollForward applies a log's changes to the latest snapshot that it goes on from. That may be the
// store's, which bridges any damage before it. stored may be nil.
func rollForward(history raftgroup.History, stored *metadata.State) (newestIndex, error) {
	own, err := snapshotOf(history)
	if err != nil {
		return newestIndex{}, err
	}
	result, reached, diverged := newestIndex{State: own.Snapshot()}, own.Revision, false
	if stored != nil && stored.Revision > own.Revision {
		result.State = stored.Snapshot()
	}
	// accounted is the last log index up to which the result is known to have every change.
	var accounted uint64
	if len(history.Snapshots) > 0 {
		accounted = history.Snapshots[len(history.Snapshots)-1].Index
	}
	err = eachChange(history.Between(accounted, history.Last().Index), func(entry raftgroup.Entry, change *metadata.Change) {
		header := change.Header
		if stored != nil && header.Revision == stored.Revision && reached < header.Revision {
			diverged = header.LastID != stored.LastID || header.LastEvent != stored.LastEvent || header.Index.Term != stored.Index.Term
		}
		if header.Revision == result.Revision+1 && !diverged {
			result.Install(change)
		}
		if header.Revision > reached && header.Revision <= result.Revision {
			accounted = entry.Index
		}
		reached = max(reached, header.Revision)
	})
	switch {
	case stored != nil && (diverged || reached < stored.Revision || result.LastID < stored.LastID):
		result.State, result.doubt = stored.Snapshot(), olderCopy(theIndex)+" than the segment store"
	case !history.Unbroken(accounted, history.Last().Index) || reached > result.Revision:
		result.doubt = "the log of " + theIndex + " is damaged after the last recovery snapshot"
	}
	return result, err
}

func snapshotOf(history raftgroup.History) (state *metadata.State, err error) {
	if len(history.Snapshots) == 0 {
		return metadata.NewState(), nil
	}
	err = history.Snapshots[len(history.Snapshots)-1].Restore(func(from io.Reader) (err error) {
		state, err = metaindex.ReadSnapshot(from)
		return err
	})
	return state, err
}

func eachChange(entries []raftgroup.Entry, visit func(raftgroup.Entry, *metadata.Change)) error {
	return eachCommand(entries, func(entry raftgroup.Entry, data []byte) error {
		change, err := metaindex.ReadChange(data)
		if err == nil {
			visit(entry, change)
		}
		return err
	})
}

func eachCommand(entries []raftgroup.Entry, visit func(raftgroup.Entry, []byte) error) (err error) {
	var reader raftgroup.EntryReader
	defer func() { err = errors.Join(err, reader.Close()) }()
	for _, entry := range entries {
		if !entry.Command {
			continue
		}
		data, err := reader.Read(entry)
		if err == nil {
			err = visit(entry, data)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// lastHeader returns the header of the last change that survives, or an empty one.
func lastHeader(history raftgroup.History) (header metadata.Header, err error) {
	for at, entry := range slices.Backward(history.Entries) {
		if entry.Command {
			err = eachChange(history.Entries[at:at+1], func(_ raftgroup.Entry, change *metadata.Change) { header = change.Header })
			return header, err
		}
	}
	state, err := snapshotOf(history)
	if err != nil {
		return header, err
	}
	return state.Header, nil
}
