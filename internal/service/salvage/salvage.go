// Package salvage recovers what the data directories of stopped nodes hold beyond the segment store.
//
// It finds the newest metadata index, replays each journal from the best of its copies, and stores the
// cells that the index's views lack as new layers. Any part may be damaged, or older than the others, so
// it also works out which writes may still be missing. It changes nothing in the directories.
package salvage

import (
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/spillway-db/spillway/internal/cluster/raftgroup"
	"github.com/spillway-db/spillway/internal/storage/recovery"
	"github.com/spillway-db/spillway/metadata"
)

// defaultBufferBytes of cells are held in memory before they are stored.
const defaultBufferBytes = 64 << 20

// Directory is a data directory that no process is using.
type Directory struct {
	Path string
	// Node and Federation are empty if the directory's identity cannot be read.
	Node       metadata.NodeID
	Federation string
	// Replicas has the directory of each raft group's replica.
	Replicas map[metadata.ServiceID]string
	// Reached has positions that the node's logs are known to have reached, from records outside them.
	Reached map[metadata.ServiceID][]metadata.Position
}

// replica is one directory's copy of a raft group.
type replica struct {
	*raftgroup.Remains
	path string
	node metadata.NodeID
	// reached is what the directory's Reached says of the group.
	reached []metadata.Position
}

// isOld reports whether the copy falls short of what its node, or its group, is known to have reached.
func (r replica) isOld(known metadata.Group) bool {
	last := r.Last()
	return last.Term < known.Term || last.Index < known.Listed.Index ||
		slices.ContainsFunc(r.reached, func(mark metadata.Position) bool { return !r.Reaches(mark) })
}

// Survivors is what some data directories of one federation hold. It is a recovery.Survivors.
type Survivors struct {
	federation  string
	nodes       []metadata.NodeID
	groups      map[metadata.ServiceID][]replica
	notes       []string
	bufferBytes int64
}

// Read finds what is intact in the directories, which must stay unchanged while the result is in use.
func Read(dirs []Directory) (*Survivors, error) {
	s := &Survivors{groups: make(map[metadata.ServiceID][]replica), bufferBytes: defaultBufferBytes}
	for _, dir := range dirs {
		if err := s.read(&dir); err != nil {
			return nil, err
		}
		switch {
		case dir.Federation == "":
			return nil, fmt.Errorf("neither the identity nor the index in %s says which federation it belongs to; recover without it", dir.Path)
		case s.federation != "" && s.federation != dir.Federation:
			return nil, fmt.Errorf("%s belongs to federation %s, and %s to federation %s; give --from the directories of one federation",
				dirs[0].Path, s.federation, dir.Path, dir.Federation)
		}
		s.federation, s.nodes = dir.Federation, append(s.nodes, dir.Node)
	}
	return s, nil
}

// read adds a directory's replicas, and learns from its index what its identity does not say.
func (s *Survivors) read(dir *Directory) error {
	for _, id := range slices.Sorted(maps.Keys(dir.Replicas)) {
		remains, err := raftgroup.ReadRemains(dir.Replicas[id])
		if err != nil {
			return err
		}
		if id == metadata.IndexGroup {
			if err := dir.checkAgainstIndex(remains); err != nil {
				return err
			}
		}
		s.groups[id], s.notes = append(s.groups[id], replica{remains, dir.Replicas[id], dir.Node, dir.Reached[id]}), append(s.notes, remains.Damage...)
	}
	return nil
}

func (d *Directory) checkAgainstIndex(remains *raftgroup.Remains) error {
	header, err := lastHeader(raftgroup.Combine(remains))
	switch found := header.Federation.ID; {
	case err != nil || found == "":
		return err
	case d.Federation != "" && d.Federation != found:
		return fmt.Errorf("%s belongs to federation %s, but %s to federation %s; move that away", d.Path, d.Federation, d.Replicas[metadata.IndexGroup], found)
	}
	d.Federation = header.Federation.ID
	if voters := header.Index.Voters; d.Node == "" && len(voters) == 1 && len(header.Index.Learners) == 0 {
		d.Node = voters[0]
	}
	return nil
}

// Federation returns the id of the directories' federation.
func (s *Survivors) Federation() string { return s.federation }

// KnownTo reports whether index has any of the nodes that the directories name.
func (s *Survivors) KnownTo(index *metadata.State) bool {
	named := slices.Clone(s.nodes)
	for _, replicas := range s.groups {
		for _, one := range replicas {
			named = append(named, one.Voters()...)
		}
	}
	return slices.ContainsFunc(named, func(id metadata.NodeID) bool { return index.Node(id) != nil })
}

// Rebuild returns the newest index, with views that hold what the journals do.
func (s *Survivors) Rebuild(ctx context.Context, store recovery.Stored) (recovery.Rebuilt, error) {
	index, err := s.newestIndex(store)
	if err != nil {
		return recovery.Rebuilt{}, err
	}
	r := &rebuild{Survivors: s, store: store, index: index, notes: slices.Clone(s.notes)}
	if err := r.layOut(ctx); err != nil {
		return recovery.Rebuilt{}, err
	}
	for _, id := range slices.Sorted(maps.Keys(s.groups)) {
		if id == metadata.IndexGroup {
			continue
		}
		if err := r.checkOrigin(id); err != nil {
			return recovery.Rebuilt{}, err
		}
		if err := r.replayJournal(ctx, id); err != nil {
			return recovery.Rebuilt{}, fmt.Errorf("replay the journal of data service %d: %w", id, err)
		}
	}
	return recovery.Rebuilt{Index: r.result(), Missing: r.losses(), Notes: r.notes, Changes: r.changes}, nil
}

// rebuild is one call of Rebuild.
type rebuild struct {
	*Survivors
	store recovery.Stored
	index newestIndex
	// stretches cover every table, in key order.
	stretches stretches
	// segments holds the records that the index lacks or has retired.
	segments []*metadata.Segment
	// lostBackups are those that are newer than the store.
	lostBackups []string
	// overtaken says that a journal has acted on changes which the index does not have.
	overtaken bool
	changes   int64
	notes     []string
}

// checkOrigin refuses a journal that was copied in from another federation. Journals do not name theirs.
func (r *rebuild) checkOrigin(id metadata.ServiceID) error {
	for _, one := range r.groups[id] {
		voters := one.Voters()
		if len(voters) > 0 && r.index.Service(id) != nil && !slices.ContainsFunc(voters, func(voter metadata.NodeID) bool {
			return r.index.Node(voter) != nil || slices.Contains(r.nodes, voter)
		}) {
			return fmt.Errorf("%s was written by nodes that federation %s never had; move it away", one.path, r.federation)
		}
	}
	return nil
}

func (s *Survivors) history(id metadata.ServiceID) raftgroup.History {
	var remains []*raftgroup.Remains
	for _, one := range s.groups[id] {
		remains = append(remains, one.Remains)
	}
	return raftgroup.Combine(remains...)
}

// shortfall says why the copies of a group may lack its last committed entries, or returns "". Those are
// on a majority of the voters, so they are among the copies of any other majority.
func (s *Survivors) shortfall(id metadata.ServiceID, what string, history *raftgroup.History, known metadata.Group) string {
	if len(s.groups[id]) == 0 {
		return "no directory has a copy of " + what
	}
	for _, voters := range [][]metadata.NodeID{history.Voters, known.Voters} {
		count := func(counts func(replica) bool) (found int) {
			for _, voter := range voters {
				if slices.ContainsFunc(s.groups[id], func(one replica) bool { return one.node == voter && counts(one) }) {
					found++
				}
			}
			return found
		}
		switch given, half := count(func(replica) bool { return true }), len(voters)/2; {
		case len(voters) == 0:
		case given <= half:
			return fmt.Sprintf("the directories have %d of the %d copies of %s, and the others may have been further on", given, len(voters), what)
		case count(func(one replica) bool { return one.Whole }) <= half:
			return "the end of the log of " + what + " is damaged"
		case count(func(one replica) bool { return one.Whole && !one.isOld(known) }) <= half:
			return olderCopy(what)
		}
	}
	return ""
}

func olderCopy(what string) string { return "the directories have an older copy of " + what }
