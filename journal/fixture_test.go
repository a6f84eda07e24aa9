package journal

import (
	"bytes"
	"errors"
	"maps"
	"strings"
	"testing"
	"time"

	"github.com/spillway-db/spillway/internal/base/cell"
	"github.com/spillway-db/spillway/internal/base/codec"
	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/metadata"
	"github.com/spillway-db/spillway/partition"
)

const (
	testTable  cell.TableID  = 1
	testFamily cell.FamilyID = 1
	testSize                 = 1 << 20
)

var (
	everything  = partition.Range{Table: testTable}
	testSession = Session{Started: 1, Nonce: 7}
)

func rangeOf(start, end string) partition.Range {
	return partition.Range{Table: testTable, Start: start, End: end}
}

// batchOf makes a batch from "row=value" for a set and "row" for a delete.
func batchOf(changes ...string) cell.Batch {
	var (
		batch   cell.Batch
		builder cell.RowBuilder
	)
	for _, change := range changes {
		row, value, set := strings.Cut(change, "=")
		if set {
			builder.Set(testFamily, nil, 0, []byte(value))
		} else {
			builder.DeleteRow()
		}
		batch = builder.Finish(batch, []byte(row))
	}
	return batch
}

// contents returns what a read of p finds in the journal alone. A row tombstone shows as "deleted".
func contents(t testing.TB, state *State, p *metadata.Partition) map[string]string {
	t.Helper()
	share, _ := state.Share(p)
	cursor := partition.NewCursor(share.Sources(nil, p.Range, state.Index()), p.Range, false)
	found := make(map[string]string)
	for entry := cursor.Next(); entry != nil; entry = cursor.Next() {
		switch entry.Kind {
		case cell.Value:
			found[string(entry.Row)] = string(entry.Value)
		case cell.RowTombstone:
			found[string(entry.Row)] = "deleted"
		}
	}
	testutil.Must(t, errors.Join(cursor.Err(), cursor.Close()))
	return found
}

func expectContents(t testing.TB, state *State, want map[string]string) {
	t.Helper()
	if got := contents(t, state, &metadata.Partition{Range: everything}); !maps.Equal(got, want) {
		t.Fatalf("the journal holds %v, want %v", got, want)
	}
}

// script feeds entries straight to a machine, and keeps them as raft's log would.
type script struct {
	t        testing.TB
	machine  *machine
	log      [][]byte
	now      time.Time
	sequence uint64
}

func newScript(t testing.TB) *script {
	s := &script{t: t, machine: newMachine(testSize), now: time.UnixMilli(1_700_000_000_000)}
	s.adopt(everything, 1)
	return s
}

func (s *script) state() *State { return s.machine.published.Load() }

func (s *script) apply(kind byte, body []byte) applied {
	s.t.Helper()
	entry := append(make([]byte, headerSize), body...)
	header{kind: kind, term: 1, micros: s.now.UnixMicro()}.put(entry)
	s.log = append(s.log, entry)
	result, err := s.machine.Apply(uint64(len(s.log)), 1, entry)
	testutil.Must(s.t, err)
	return result
}

func (s *script) control(record control) applied { return s.apply(kindControl, codec.Marshal(record)) }

func (s *script) adopt(rows partition.Range, revision metadata.Revision) {
	s.control(control{Ownership: &Ownership{Adopt: []grant{{rows, revision}}}})
}

func (s *script) seal() uint64 { return s.control(control{Seal: &s.state().live.number}).index }

func (s *script) release(through uint64, floors ...Floor) {
	s.control(control{Release: &release{Through: through, Floors: floors}})
}

func (s *script) fence(rows partition.Range, attempt metadata.AttemptID) bool {
	return !s.control(control{Fence: &fence{Range: rows, Grant: 1, Attempt: attempt}}).refused
}

func (s *script) newWrite(changes ...string) Write {
	s.sequence++
	return Write{ID: RequestID{Session: testSession, Sequence: s.sequence}, Table: testTable, Batch: batchOf(changes...)}
}

func (s *script) send(write Write) Outcome {
	return s.apply(kindWrites, write.appendTo(nil)).outcomes[0]
}

func (s *script) expect(want Verdict, write Write) {
	s.t.Helper()
	if got := s.send(write).Verdict; got != want {
		s.t.Fatalf("verdict %d, want %d", got, want)
	}
}

func (s *script) write(changes ...string) {
	s.t.Helper()
	s.expect(Applied, s.newWrite(changes...))
}

// snapshot captures the machine now. The function that it returns stores the capture.
func (s *script) snapshot() func() []byte {
	persist := s.machine.Snapshot()
	return func() []byte {
		var stored bytes.Buffer
		testutil.Must(s.t, persist(s.t.Context(), &stored))
		return stored.Bytes()
	}
}

// restart replaces the machine with one that has restored a snapshot and replayed the log after it.
func (s *script) restart(snapshot []byte) {
	s.t.Helper()
	s.machine = newMachine(testSize)
	testutil.Must(s.t, s.machine.Restore(bytes.NewReader(snapshot)))
	for index := s.state().Index() + 1; index <= uint64(len(s.log)); index++ {
		_, err := s.machine.Apply(index, 1, s.log[index-1])
		testutil.Must(s.t, err)
	}
}
