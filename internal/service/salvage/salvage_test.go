package salvage_test

import (
	"bytes"
	"context"
	"errors"
	"maps"
	"os"
	"strings"
	"testing"

	"cloud.google.com/go/bigtable"

	"github.com/spillway-db/spillway/internal/node"
	"github.com/spillway-db/spillway/internal/service/salvage"
	"github.com/spillway-db/spillway/internal/storage/objectstore"
	"github.com/spillway-db/spillway/internal/storage/recovery"
	"github.com/spillway-db/spillway/internal/testing/nodetest"
	"github.com/spillway-db/spillway/internal/testing/testutil"
)

// loneNode is a node that has stopped, with two older copies.
type loneNode struct {
	*nodetest.Federation
	// unflushed is from before anything was flushed, and flushed from before the last writes.
	unflushed, flushed site
}

// whole is what it holds.
var whole = map[string]string{"t/a": "flushed-a", "t/b": "later-b", "t/d": "later-d", "u/a": "in-new-table"}

func runLoneNode(t *testing.T) (lone loneNode) {
	f := nodetest.Start(t, 1)
	pause := func() site {
		stop(t, f)
		defer f.Restart(0)
		return siteOf(f).copy(t)
	}
	createTable(t, f, "t", "m")
	set(t, openTable(t, f, "t"), "b", "flushed-b")
	lone.unflushed = pause()
	set(t, openTable(t, f, "t"), "a", "flushed-a")
	set(t, openTable(t, f, "t"), "c", "flushed-c")
	flush(t, f, "t")
	lone.flushed = pause()
	table := openTable(t, f, "t")
	set(t, table, "b", "later-b")
	set(t, table, "c", "")
	createTable(t, f, "u")
	set(t, openTable(t, f, "u"), "a", "in-new-table")
	set(t, table, "d", "later-d")
	stop(t, f)
	lone.Federation = f
	return lone
}

func but(changes ...string) map[string]string {
	values := maps.Clone(whole)
	for i := 0; i < len(changes); i += 2 {
		if values[changes[i]] = changes[i+1]; changes[i+1] == "" {
			delete(values, changes[i])
		}
	}
	return values
}

func recoveryOf(s site, from ...string) node.Recovery {
	return node.Recovery{Segments: s.join("segments"), From: append([]string{s.join("n0")}, from...), Data: s.join("new"), Force: true}
}

func spoilAll(t *testing.T, s site, patterns ...string) {
	for _, pattern := range patterns {
		for _, path := range s.glob(t, pattern) {
			overwrite(t, path, 9, 0xff, 0xff)
		}
	}
}

func TestLoneNode(t *testing.T) {
	t.Parallel()
	lone := runLoneNode(t)
	const logs = "n0/journals/*/*.wal"
	for name, c := range map[string]struct {
		mishap func(*testing.T, site)
		from   []string
		want   map[string]string
		// admits is in the reason for each loss. If it is empty there must be none.
		admits string
	}{
		"damage under the floor": {mishap: func(t *testing.T, s site) { s.spoil(t, logs, "flushed-a") }, want: whole},
		"the snapshot and the adoption lost": {want: whole, mishap: func(t *testing.T, s site) {
			spoilAll(t, s, "n0/journals/*/snapshot")
			first := s.glob(t, logs)[0]
			overwrite(t, first, 0, make([]byte, bytes.Index(contents(t, first), []byte("flushed-b")))...)
		}},
		"damage above the floor": {
			mishap: func(t *testing.T, s site) { s.spoil(t, logs, "later-b") },
			want:   but("t/b", "flushed-b"), admits: "is damaged or gone",
		},
		"damage in the last entry": {
			mishap: func(t *testing.T, s site) { s.spoil(t, logs, "later-d") },
			want:   but("t/d", ""), admits: "the end of the log",
		},
		"every other file damaged": {want: whole, mishap: func(t *testing.T, s site) {
			spoilAll(t, s, "n0/journals/*/snapshot", "n0/journals/*/state", "n0/index/state", "n0/IDENTITY", "segments/recovery/*")
		}},
		"damage in the index before the store's snapshot": {mishap: func(t *testing.T, s site) { s.spoil(t, "n0/index/*.wal", "tables/t") }, want: whole},
		"an older index": {mishap: func(t *testing.T, s site) { s.restore(t, lone.unflushed, "n0/index") }, want: whole, admits: "older copy of the metadata index"},
		"an older store": {mishap: func(t *testing.T, s site) { s.restore(t, lone.unflushed, "segments") }, want: whole},
		"an older journal": {
			mishap: func(t *testing.T, s site) { s.restore(t, lone.unflushed, "n0/journals") },
			want:   map[string]string{"t/a": "flushed-a", "t/b": "flushed-b", "t/c": "flushed-c"}, admits: "older copy of journal",
		},
		"an older index and store": {want: but("u/a", ""), admits: "metadata index", mishap: func(t *testing.T, s site) {
			s.restore(t, lone.unflushed, "n0/index")
			s.restore(t, lone.unflushed, "segments")
		}},
		"older copies beside damage": {
			mishap: func(t *testing.T, s site) {
				s.spoil(t, logs, "flushed-a")
				s.restore(t, lone.unflushed, "segments")
			},
			from: []string{lone.unflushed.join("n0"), lone.flushed.join("n0")}, want: whole,
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := siteOf(lone.Federation).copy(t)
			c.mishap(t, s)
			before := fingerprint(t, s.join("n0"))
			plan, err := recoveryOf(s, c.from...).Run(t.Context())
			testutil.Must(t, err)
			for _, loss := range plan.Missing {
				if c.admits == "" || !strings.Contains(loss.Why, c.admits) {
					t.Errorf("it admits to %+v", loss)
				}
			}
			if c.admits != "" && len(plan.Missing) == 0 {
				t.Error("it claims that nothing is missing")
			}
			if got := serve(t, s.join("new")); !maps.Equal(got, c.want) {
				t.Errorf("got %v, want %v", got, c.want)
			}
			if fingerprint(t, s.join("n0")) != before {
				t.Error("the directory has changed")
			}
		})
	}
	t.Run("crashes", func(t *testing.T) { t.Parallel(); checkCrashes(t, lone) })
	t.Run("refusals", func(t *testing.T) { t.Parallel(); checkRefusals(t, lone) })
}

var errCrash = errors.New("crashed")

// crashing fails every change after the first few.
type crashing struct {
	objectstore.Store
	left int
}

func (c *crashing) Create(ctx context.Context, name string) (objectstore.Upload, error) {
	if c.left--; c.left < 0 {
		return nil, errCrash
	}
	return c.Store.Create(ctx, name)
}

func (c *crashing) Delete(ctx context.Context, name string) error {
	if c.left--; c.left < 0 {
		return errCrash
	}
	return c.Store.Delete(ctx, name)
}

func checkCrashes(t *testing.T, lone loneNode) {
	s := siteOf(lone.Federation).copy(t)
	s.restore(t, lone.unflushed, "segments")
	survivors, err := salvage.Read([]salvage.Directory{directoryOf(t, s, "n0", lone.Nodes[0])})
	testutil.Must(t, err)
	// A recovery that forgot the directory is as good as cut short, until its node starts.
	forgetful := recoveryOf(s)
	forgetful.From = nil
	_, err = forgetful.Run(t.Context())
	testutil.Must(t, err)
	for steps, err := 0, errCrash; err != nil; steps++ {
		store, openErr := objectstore.Open(t.Context(), s.join("segments"), objectstore.Options{})
		testutil.Must(t, openErr)
		if _, err = node.Recover(t.Context(), s.join("new"), &crashing{store, steps}, recovery.Options{Survivors: survivors}); err != nil && !errors.Is(err, errCrash) {
			t.Fatalf("with %d steps: %v", steps, err)
		}
	}
	if got := serve(t, s.join("new")); !maps.Equal(got, whole) {
		t.Errorf("got %v", got)
	}
	again := recoveryOf(s)
	again.Data = s.join("again")
	if _, err := again.Run(t.Context()); !errors.Is(err, objectstore.ErrWrongStore) {
		t.Errorf("the old directory took the store back from a federation that had started: %v", err)
	}
}

func checkRefusals(t *testing.T, lone loneNode) {
	s, other := siteOf(lone.Federation).copy(t), nodetest.Start(t, 1)
	before := fingerprint(t, s.join("segments"))
	refuse := func(r node.Recovery, words string) {
		t.Helper()
		if _, err := r.Run(t.Context()); err == nil || !strings.Contains(err.Error(), words) {
			t.Errorf("got %v, want %q", err, words)
		}
	}
	createTable(t, other, "t")
	refuse(recoveryOf(s, other.Configs[0].Data), "is using "+other.Configs[0].Data)
	stop(t, other)
	refuse(recoveryOf(s, other.Configs[0].Data), "directories of one federation")
	refuse(recoveryOf(s, s.join("segments")), "is no node's data directory")
	refuse(recoveryOf(s, s.join("nowhere")), "no such file")
	r := recoveryOf(s)
	r.From = []string{other.Configs[0].Data}
	refuse(r, "belongs to federation")
	r = recoveryOf(s)
	for _, r.Data = range []string{s.join("n0"), s.join("n0", "below")} {
		refuse(r, "--data "+s.join("n0-recovered")+" --yes")
	}
	s.restore(t, siteOf(other), "n0/journals")
	refuse(recoveryOf(s), "never had")
	if fingerprint(t, s.join("segments")) != before {
		t.Error("a refusal changed the store")
	}
}

func TestStoreInsideTheDirectoryIsCopied(t *testing.T) {
	t.Parallel()
	f := nodetest.Start(t, 1, func(c *node.Config) { c.Segments = "" })
	createTable(t, f, "t")
	set(t, openTable(t, f, "t"), "a", "flushed")
	flush(t, f, "t")
	set(t, openTable(t, f, "t"), "b", "later")
	stop(t, f)
	s := siteOf(f)
	before := fingerprint(t, s.join("n0"))
	for range 2 {
		plan, err := node.Recovery{From: []string{s.join("n0")}, Data: s.join("new"), Force: true}.Run(t.Context())
		if err != nil || len(plan.Missing) > 0 {
			t.Fatalf("got %+v, %v", plan, err)
		}
	}
	if fingerprint(t, s.join("n0")) != before {
		t.Error("the directory has changed")
	}
	testutil.Must(t, errors.Join(os.RemoveAll(s.join("n0")), os.Rename(s.join("new"), s.join("n0"))))
	if got := serve(t, s.join("n0")); !maps.Equal(got, map[string]string{"t/a": "flushed", "t/b": "later"}) {
		t.Errorf("got %v", got)
	}
}

func TestCellsOfAnUnknownFamilyAreNotGivenToTheNext(t *testing.T) {
	t.Parallel()
	f := nodetest.Start(t, 1)
	createTable(t, f, "t")
	stop(t, f)
	s, older := siteOf(f), siteOf(f).copy(t)
	f.Restart(0)
	_, schemas := nodetest.Clients(t, f.Nodes[0].ListenAddress())
	testutil.Must(t, schemas.CreateColumnFamily(t.Context(), "t", "secret"))
	write := bigtable.NewMutation()
	write.Set("f", "q", 0, []byte("kept"))
	write.Set("secret", "q", 0, []byte("nameless"))
	testutil.Must(t, openTable(t, f, "t").Apply(t.Context(), "a", write))
	stop(t, f)
	s.restore(t, older, "n0/index")
	s.restore(t, older, "segments")
	plan, err := recoveryOf(s).Run(t.Context())
	if err != nil || plan.Salvaged != 1 || len(plan.Missing) != 1 || plan.Missing[0].Table != "" {
		t.Fatalf("got %+v, %v", plan, err)
	}
}

func TestCopyFromTheSameTermIsKnownToBeOlder(t *testing.T) {
	t.Parallel()
	f := nodetest.Start(t, 1)
	createTable(t, f, "t")
	set(t, openTable(t, f, "t"), "a", "early")
	older := site(t.TempDir())
	older.restore(t, siteOf(f), "n0/journals")
	set(t, openTable(t, f, "t"), "b", "late")
	stop(t, f)
	// Either the marks in the directory or those in the store give it away.
	for _, gone := range []string{"n0/highwater", "segments/highwater"} {
		s := siteOf(f).copy(t)
		s.restore(t, older, "n0/journals")
		testutil.Must(t, os.RemoveAll(s.join(gone)))
		plan, err := recoveryOf(s).Run(t.Context())
		if err != nil || len(plan.Missing) != 1 || !strings.Contains(plan.Missing[0].Why, "older copy of journal") {
			t.Errorf("without %s: %+v, %v", gone, plan, err)
		}
	}
}
