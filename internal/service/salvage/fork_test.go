package salvage_test

import (
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/spillway-db/spillway/internal/storage/recovery"
	"github.com/spillway-db/spillway/internal/testing/nodetest"
	"github.com/spillway-db/spillway/internal/testing/testutil"
)

func TestForkedJournal(t *testing.T) {
	t.Parallel()
	f := nodetest.Start(t, 1)
	s := siteOf(f)
	createTable(t, f, "t")
	set(t, openTable(t, f, "t"), "a", "overwritten")
	stop(t, f)
	older := s.copy(t)

	f.Restart(0)
	table := openTable(t, f, "t")
	for range 12 {
		set(t, table, "a", "flushed")
	}
	flush(t, f, "t")
	set(t, table, "b", "only-in-the-newer-journal")
	acknowledged := time.Now()
	stop(t, f)
	newer := s.copy(t)

	// A node refuses an older journal, so the fork is made with everything put back.
	s.restore(t, older, "n0")
	s.restore(t, older, "segments")
	f.Restart(0)
	table = openTable(t, f, "t")
	set(t, table, "c", "under-the-floor")
	short := site(t.TempDir())
	short.restore(t, s, "n0/journals")
	for range 30 {
		set(t, table, "d", "above-the-floor")
	}
	stop(t, f)

	checkAdmitted := func(t *testing.T, r recovery.Report) {
		t.Helper()
		if !slices.ContainsFunc(r.Missing, func(loss recovery.Loss) bool { return strings.Contains(loss.Why, "two histories") }) {
			t.Errorf("it admits only to %+v", r.Missing)
		}
		if r.Tables[0].Complete.After(acknowledged) {
			t.Errorf("complete up to %v, without a write of %v", r.Tables[0].Complete, acknowledged)
		}
	}
	for journals, want := range map[site]map[string]string{
		short: {"t/a": "flushed", "t/c": "under-the-floor"},
		s:     {"t/a": "flushed", "t/c": "under-the-floor", "t/d": "above-the-floor"},
	} {
		t.Run(fmt.Sprint("past the floor ", journals == s), func(t *testing.T) {
			t.Parallel()
			mixed := newer.copy(t)
			mixed.restore(t, journals, "n0/journals")
			// The first release kept no marks.
			testutil.Must(t, os.RemoveAll(mixed.join("n0/highwater")))
			testutil.Must(t, os.RemoveAll(mixed.join("segments/highwater")))
			plan, err := recoveryOf(mixed).Run(t.Context())
			testutil.Must(t, err)
			checkAdmitted(t, plan.Report)
			if got := serve(t, mixed.join("new")); !maps.Equal(got, want) {
				t.Errorf("got %v, want %v", got, want)
			}
		})
	}
	t.Run("both histories", func(t *testing.T) {
		t.Parallel()
		both, other := newer.copy(t), newer.copy(t)
		other.restore(t, short, "n0/journals")
		plan, err := recoveryOf(both, other.join("n0")).Run(t.Context())
		testutil.Must(t, err)
		checkAdmitted(t, plan.Report)
	})
}
