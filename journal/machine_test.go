package journal

import (
	"bytes"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/spillway-db/spillway/internal/base/cell"
	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/metadata"
	"github.com/spillway-db/spillway/partition"
)

func TestChangesInOneEntryApplyInOrder(t *testing.T) {
	s := newScript(t)
	first, second := s.newWrite("a=1", "a", "b", "b=1", "c=1"), s.newWrite("c=2", "d=1", "d=2")
	s.apply(kindWrites, second.appendTo(first.appendTo(nil)))
	expectContents(t, s.state(), map[string]string{"a": "deleted", "b": "1", "c": "2", "d": "2"})
}

func TestStateDoesNotSeeLaterEntries(t *testing.T) {
	s := newScript(t)
	s.write("a=1", "b=1")
	before := s.state()
	s.write("a=2", "b", "c=2")
	sealed := s.seal()
	s.release(sealed, Floor{everything, sealed})
	expectContents(t, before, map[string]string{"a": "1", "b": "1"})
	expectContents(t, s.state(), map[string]string{})
}

func TestServerTimestampsComeFromTheEntry(t *testing.T) {
	s := newScript(t)
	s.now = time.UnixMicro(5_001_234)
	var builder cell.RowBuilder
	builder.SetNow(testFamily, []byte("fine"), cell.StampMicros, nil)
	builder.SetNow(testFamily, []byte("round"), cell.StampMillis, nil)
	write := s.newWrite()
	write.Batch = builder.Finish(nil, []byte("row"))
	s.expect(Applied, write)
	share, _ := s.state().Share(&metadata.Partition{Range: everything})
	cursor := partition.NewCursor(share.Sources(nil, everything, s.state().Index()), everything, false)
	var stamps []int64
	for entry := cursor.Next(); entry != nil; entry = cursor.Next() {
		stamps = append(stamps, entry.Timestamp)
	}
	if !slices.Equal(stamps, []int64{5_001_234, 5_001_000}) || cursor.Err() != nil {
		t.Fatalf("the timestamps are %d, %v", stamps, cursor.Err())
	}
}

func TestMeasureIsExactWhenSmallAndCloseWhenLarge(t *testing.T) {
	s, value := newScript(t), strings.Repeat("v", 100)
	s.write("a=" + value)
	first := s.now
	share, _ := s.state().Share(&metadata.Partition{Range: everything})
	each, _ := share.Measure(s.state().Index())
	each += 5
	rows := make([]string, 200_000)
	for i := range rows {
		rows[i] = fmt.Sprintf("%06d=%s", i, value)
	}
	s.now = s.now.Add(time.Second)
	s.write(rows...)
	measure := func(start, end string) (int64, time.Time) {
		share, _ := s.state().Share(&metadata.Partition{Range: rangeOf(start, end)})
		return share.Measure(s.state().Index())
	}
	if bytes, oldest := measure("199000", "b"); bytes != 1001*each-5 || oldest.UnixMilli() != first.UnixMilli() {
		t.Errorf("1,001 rows of %d bytes measure %d, since %v", each, bytes, oldest)
	}
	// The bounds are eight standard deviations of the sample.
	if bytes, _ := measure("", "a"); bytes < 170_000*each || bytes > 230_000*each {
		t.Errorf("200,000 rows of %d bytes measure %d", each, bytes)
	}
}

func TestEntryFromAnotherTermIsVoid(t *testing.T) {
	s := newScript(t)
	write := s.newWrite("a=1")
	entry := write.appendTo(make([]byte, headerSize))
	header{kind: kindWrites, term: 1}.put(entry)
	if result, err := s.machine.Apply(9, 2, entry); err != nil || !result.void {
		t.Fatalf("got %+v, %v", result, err)
	}
	expectContents(t, s.state(), map[string]string{})
}

func TestFenceRefusesWholeWritesUntilLifted(t *testing.T) {
	s := newScript(t)
	decided := s.newWrite("m=decided before the fence")
	decided.ReadAt = s.state().Index()
	if !s.fence(rangeOf("m", "p"), 5) || s.fence(rangeOf("n", "z"), 6) {
		t.Fatal("a fence must be raised on an open range, and only there")
	}
	s.expect(NotOwned, s.newWrite("a=1", "m=1"))
	s.write("l=1", "p=1")
	if share, _ := s.state().Share(&metadata.Partition{Range: rangeOf("a", "n")}); !share.Fenced {
		t.Error("reads do not see the fence")
	}
	s.control(control{Ownership: &Ownership{Unfence: []metadata.AttemptID{6}}})
	s.expect(NotOwned, s.newWrite("m=1"))
	s.control(control{Ownership: &Ownership{Unfence: []metadata.AttemptID{5}}})
	s.write("m=2")
	s.expect(NotOwned, decided)
	expectContents(t, s.state(), map[string]string{"l": "1", "m": "2", "p": "1"})
	if len(s.state().spans) != 1 {
		t.Errorf("the fence left the spans in pieces: %v", s.state().spans)
	}
}

func TestRangeThatReturnsDoesNotSeeWhatItLeft(t *testing.T) {
	s, away := newScript(t), rangeOf("m", "")
	s.write("a=1", "m=left behind")
	decided := s.newWrite("m=decided before the move")
	decided.ReadAt = s.state().Index()
	s.control(control{Ownership: &Ownership{Drop: []partition.Range{away}}})
	s.expect(NotOwned, s.newWrite("m=1"))

	returned := &metadata.Partition{Range: away, Grant: 9}
	if _, adopted := s.state().Share(returned); adopted {
		t.Fatal("the range counts as adopted too soon")
	}
	s.adopt(away, 9)
	s.expect(NotOwned, decided)
	s.write("n=2")
	s.adopt(away, 9)
	want := map[string]string{"n": "2"}
	if got := contents(t, s.state(), returned); !maps.Equal(got, want) {
		t.Fatalf("after the return: %v", got)
	}
	s.release(s.seal())
	if got := contents(t, s.state(), returned); !maps.Equal(got, want) {
		t.Fatalf("after carrying forward: %v", got)
	}
}

func TestCarryingForwardKeepsOrderTombstonesAndAge(t *testing.T) {
	s := newScript(t)
	s.write("built=1")
	s.now = s.now.Add(time.Second)
	firstCarried := s.now
	s.write("hot=old", "kept=1", "gone", "later=1")
	s.now = s.now.Add(time.Second)
	s.write("hot=new")
	sealed := s.seal()
	s.write("later")
	s.release(sealed, Floor{rangeOf("", "c"), sealed})
	expectContents(t, s.state(), map[string]string{"hot": "new", "kept": "1", "gone": "deleted", "later": "deleted"})
	if state := s.state(); !state.Oldest().Equal(firstCarried) || !state.Holds(sealed) || state.SealedThrough() != 0 {
		t.Fatalf("oldest %v, want %v; holds %t; sealed through %d", state.Oldest(), firstCarried, state.Holds(sealed), state.SealedThrough())
	}
}

func TestRequestIDsDecideBeforeOwnership(t *testing.T) {
	s := newScript(t)
	taken, refused := s.newWrite("a=1"), s.newWrite("a=refused")
	taken.Result = []byte("first answer")
	s.expect(Applied, taken)
	s.write("a=2")
	s.fence(everything, 5)
	s.expect(NotOwned, refused)

	taken.ID.Retry, taken.Result = true, []byte("second answer")
	if got := s.send(taken); got.Verdict != Applied || string(got.Result) != "first answer" {
		t.Fatalf("a retry behind the fence got %+v", got)
	}
	s.control(control{Ownership: &Ownership{Unfence: []metadata.AttemptID{5}}})
	s.expect(NotOwned, refused)

	vetoed := s.newWrite("a=vetoed")
	s.expect(NotOwned, Write{ID: vetoed.ID, veto: true})
	s.expect(NotOwned, vetoed)
	s.expect(Applied, Write{ID: taken.ID, veto: true})
	expectContents(t, s.state(), map[string]string{"a": "2"})
}

func TestExpiredRequestIDsFailAsForgotten(t *testing.T) {
	expiries := map[string]func(*script){
		"settled": func(s *script) {
			next := s.newWrite()
			next.ID.Settled = next.ID.Sequence
			s.expect(Applied, next)
		},
		"out of the window": func(s *script) {
			s.sequence += maxSessionWindow + 1
			s.write()
		},
		"idle session, reopened by a later request": func(s *script) {
			s.now = s.now.Add(SessionIdleLimit + time.Second)
			s.seal()
			s.write()
		},
		"too many sessions": func(s *script) {
			s.now = s.now.Add(time.Second)
			for i := range maxSessions {
				s.expect(Applied, Write{ID: RequestID{Session: Session{Started: 2, Nonce: uint64(i)}}})
			}
		},
	}
	for name, expire := range expiries {
		t.Run(name, func(t *testing.T) {
			s := newScript(t)
			old := s.newWrite("a=1")
			s.expect(Applied, old)
			s.write("a=2")
			expire(s)
			old.ID.Retry = true
			s.expect(Forgotten, old)
			expectContents(t, s.state(), map[string]string{"a": "2"})
		})
	}
}

func TestGenerationHoldsValuesOfAnySize(t *testing.T) {
	s, want := newScript(t), make(map[string]string)
	for i, size := range []int{10, 256<<10 - 300, 1, 3 * testSize, 0, testSize} {
		row, value := fmt.Sprint(9-i), strings.Repeat("v", size)
		s.write(row + "=" + value)
		want[row] = value
	}
	if got := contents(t, s.state(), &metadata.Partition{Range: everything}); !maps.Equal(got, want) {
		t.Fatal("values differ")
	}
}

func TestSnapshotStoresOnlyWhatOutlivesTheRelease(t *testing.T) {
	s := newScript(t)
	s.write("big="+strings.Repeat("v", 100_000), "small=carried")
	answered := s.newWrite("z=1")
	s.expect(Applied, answered)
	s.write("z=2")
	sealed := s.seal()
	s.write("live=1")
	s.fence(rangeOf("x", "y"), 5)
	persist := s.snapshot()
	s.write("after=1")
	s.release(sealed, Floor{rangeOf("", "c"), sealed})
	stored := persist()
	if len(stored) > 1000 {
		t.Errorf("the snapshot has %d bytes, so it holds cells that were built", len(stored))
	}

	s.restart(stored)
	s.expect(NotOwned, s.newWrite("x=1"))
	s.expect(Applied, answered)
	expectContents(t, s.state(), map[string]string{"small": "carried", "z": "2", "live": "1", "after": "1"})

	for cut := range len(stored) {
		if newMachine(testSize).Restore(bytes.NewReader(stored[:cut])) == nil {
			t.Fatalf("a snapshot cut to %d of %d bytes was accepted", cut, len(stored))
		}
	}
}

func TestNewerFormatsAreRefusedByName(t *testing.T) {
	_, applyErr := newMachine(testSize).Apply(1, 1, bytes.Repeat([]byte{2}, headerSize))
	for _, err := range []error{applyErr, newMachine(testSize).Restore(bytes.NewReader([]byte{2}))} {
		if err == nil || !strings.Contains(err.Error(), "format 2") {
			t.Errorf("got %v", err)
		}
	}
}

// Whenever snapshots are taken and stored, and whatever is built or carried, the journal laid over
// what was built must equal a plain map.
func TestJournalOverBuildsMatchesAMap(t *testing.T) {
	random, s := testutil.Rand(t), newScript(t)
	partitions := []*metadata.Partition{{Range: rangeOf("", "3")}, {Range: rangeOf("3", "6")}, {Range: rangeOf("6", "")}}
	want, built := make(map[string]string), make(map[string]string)
	var (
		persist func() []byte
		stored  []byte
	)
	for step := range 3000 {
		switch row, state := fmt.Sprint(random.IntN(100)), s.state(); random.IntN(12) {
		case 0:
			s.seal()
		case 1:
			var floors []Floor
			for _, p := range partitions {
				if random.IntN(2) == 0 {
					maps.Copy(built, contents(t, state, p))
					p.Floor = state.Index()
				}
				floors = append(floors, Floor{p.Range, p.Floor})
			}
			through := state.SealedThrough()
			if len(state.sealed) > 1 && random.IntN(2) == 0 {
				through = state.sealed[0].through
			}
			s.release(through, slices.DeleteFunc(floors, func(Floor) bool { return random.IntN(8) == 0 })...)
		case 2:
			if persist == nil {
				persist = s.snapshot()
			} else if len(state.sealed) == 0 {
				stored, persist = persist(), nil
			}
		case 3:
			if stored != nil && random.IntN(4) == 0 {
				s.restart(stored)
				persist = nil
			}
		case 4:
			s.write(row)
			want[row] = "deleted"
		default:
			want[row] = fmt.Sprint(step)
			s.write(row + "=" + want[row])
		}
		got := maps.Clone(built)
		for _, p := range partitions {
			maps.Copy(got, contents(t, s.state(), p))
		}
		if !maps.Equal(got, want) {
			t.Fatalf("step %d: got %v, want %v", step, got, want)
		}
	}
}

func FuzzEntriesAndSnapshots(f *testing.F) {
	s := newScript(f)
	s.write("a=1", "b")
	s.fence(rangeOf("m", "p"), 5)
	s.release(s.seal(), Floor{rangeOf("", "b"), 2})
	for _, entry := range s.log {
		f.Add(entry)
	}
	f.Add(s.snapshot()())
	f.Fuzz(func(t *testing.T, data []byte) {
		s := newScript(t)
		before := s.state()
		if _, err := s.machine.Apply(2, 1, data); err != nil && s.state() != before {
			t.Fatal("a refused entry was published")
		}
		before = s.state()
		if err := s.machine.Restore(bytes.NewReader(data)); err != nil && s.state() != before {
			t.Fatal("a refused snapshot was published")
		}
	})
}
