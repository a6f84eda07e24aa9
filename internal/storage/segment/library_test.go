package segment

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/spillway-db/spillway/internal/storage/objectstore"
	"github.com/spillway-db/spillway/internal/testing/s3test"
	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/partition"
)

func TestLeastRecentlyUsedReaderIsClosed(t *testing.T) {
	f := newFixture(t, Options{MaxOpen: 2})
	pairs := evenRows(testutil.Rand(t), 10, 10)
	for range 3 {
		f.write(pairs)
	}
	for _, id := range []partition.SegmentID{1, 2, 1, 3, 1, 3, 2} {
		f.expect(f, id, wholeTable, pairs)
	}
	if opens, open := f.store.opens.Load(), f.store.open.Load(); opens != 4 || open != 2 {
		t.Errorf("opened %d times, with %d still open", opens, open)
	}
}

func TestIteratorOutlivesEvictionAndClose(t *testing.T) {
	f := newFixture(t, Options{MaxOpen: 1})
	pairs := evenRows(testutil.Rand(t), 200, 500)
	id := f.write(pairs).Segment
	iterator, err := f.Iterate(t.Context(), id, wholeTable)
	testutil.Must(t, err)
	f.expect(f, f.write(pairs).Segment, wholeTable, pairs)
	f.Evict(id)
	testutil.Must(t, f.Close())
	f.Evict(id)
	if _, err := f.Iterate(t.Context(), id, wholeTable); !errors.Is(err, errClosed) {
		t.Errorf("after Close: %v", err)
	}
	seen := 0
	for ok := iterator.SeekGE(nil); ok; ok = iterator.Next() {
		seen++
	}
	if err := errors.Join(iterator.Err(), iterator.Close()); err != nil || seen != len(pairs) {
		t.Errorf("saw %d entries, then %v", seen, err)
	}
}

func TestConcurrentReadsEvictionsAndCancellations(t *testing.T) {
	const segments = 6
	seed, f := testutil.Seed(t), newFixture(t, Options{MaxOpen: 2, BlockCacheBytes: 256 << 10})
	var written [segments][]pair
	for i := range written {
		written[i] = evenRows(rand.New(rand.NewPCG(seed, uint64(i))), 50, 500)
		f.write(written[i])
	}
	cancelled, cancel := context.WithCancel(t.Context())
	cancel()
	var workers errgroup.Group
	for worker := range uint64(8) {
		workers.Go(func() error {
			random := rand.New(rand.NewPCG(seed, worker))
			for range 200 {
				at, ctx := random.IntN(segments), []context.Context{t.Context(), cancelled}[worker%2]
				if random.IntN(10) == 0 {
					f.Evict(partition.SegmentID(at + 1))
				}
				got, err := scan(ctx, f, partition.SegmentID(at+1), wholeTable)
				if (err != nil && !errors.Is(err, ctx.Err())) || (err == nil && !slices.Equal(got, written[at])) {
					return fmt.Errorf("worker %d read %d entries: %w", worker, len(got), err)
				}
			}
			return nil
		})
	}
	testutil.Must(t, workers.Wait())
	if open := f.store.open.Load(); open > 2 {
		t.Errorf("%d segments are open", open)
	}
}

func TestListAndDelete(t *testing.T) {
	f := newFixture(t, Options{})
	pairs := evenRows(testutil.Rand(t), 10, 10)
	for _, f.lastID = range []partition.SegmentID{0, 1, 1e13, 9e12} {
		f.expect(f, f.write(pairs).Segment, wholeTable, pairs)
	}
	for _, stranger := range []string{"segment-7", Name(7) + ".bak", "notes"} {
		testutil.Must(t, objectstore.Put(t.Context(), f.store, stranger, nil))
	}
	testutil.Must(t, errors.Join(f.Delete(t.Context(), 2), f.Delete(t.Context(), 2)))
	if _, err := scan(t.Context(), f, 2, wholeTable); !errors.Is(err, ErrMissing) {
		t.Errorf("a deleted segment gave %v", err)
	}
	if ids, err := f.List(t.Context()); err != nil || !slices.Equal(ids, []partition.SegmentID{1, 9e12 + 1, 1e13 + 1}) {
		t.Errorf("listed %v, %v", ids, err)
	}
}

func TestWarmLoadsABoundedAmount(t *testing.T) {
	random, f := testutil.Rand(t), newFixture(t, Options{BlockCacheBytes: 8 << 20})
	small := evenRows(random, 300, 1000)
	view := partition.View{{f.write(small)}, {f.write(evenRows(random, 6000, 1000))}}
	testutil.Must(t, f.Warm(t.Context(), view))
	if read := f.store.bytesRead.Load(); read > 2<<20 {
		t.Errorf("warming read %d bytes", read)
	}
	f.store.down.Store(true)
	if _, err := scan(t.Context(), f, 2, wholeTable); !errors.Is(err, objectstore.ErrUnavailable) {
		t.Errorf("a scan beyond what was warmed gave %v", err)
	}
	f.expect(f, 1, wholeTable, small)
	f.expect(f, 2, partition.Row(testTable, rowName(10_001)), nil)
}

func TestOnS3DamageInTheCacheIsRepairedAndInTheBucketReported(t *testing.T) {
	server, cacheDir := s3test.Start(t), t.TempDir()
	server.Setenv(t)
	quiet := slog.New(slog.DiscardHandler)
	store, err := objectstore.Open(t.Context(), server.Location("a"), objectstore.Options{CacheDir: cacheDir, CacheBytes: 64 << 20, Logger: quiet})
	testutil.Must(t, err)
	f := fixtureOn(t, store, Options{})
	pairs := evenRows(testutil.Rand(t), 2000, 1000)
	slice := f.write(pairs)

	server.SetOutage(true)
	f.expect(f.Background(), slice.Segment, wholeTable, pairs)
	server.SetOutage(false)

	chunks, err := filepath.Glob(filepath.Join(cacheDir, "*"))
	testutil.Must(t, err)
	for _, chunk := range chunks {
		testutil.Must(t, os.WriteFile(chunk, make([]byte, 1<<20), 0o600))
	}
	f.expect(f.Background(), slice.Segment, wholeTable, pairs)

	// A bit flipped on the way is cached with a good checksum, and must not stay there.
	server.Intercept(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		answer := httptest.NewRecorder()
		next.ServeHTTP(answer, r)
		if body := answer.Body.Bytes(); strings.HasPrefix(r.Header.Get("Range"), "bytes=0-") {
			body[100] ^= 1
		}
		maps.Copy(w.Header(), answer.Header())
		w.WriteHeader(answer.Code)
		_, _ = w.Write(answer.Body.Bytes()) // The client may have hung up.
	})
	if err := f.Verify(t.Context(), slice.Segment, slice.Stats.Bytes); !errors.Is(err, ErrDamaged) {
		t.Errorf("Verify gave %v", err)
	}
	testutil.Must(t, store.DropCache())
	if _, err := scan(t.Context(), f, slice.Segment, wholeTable); !errors.Is(err, ErrDamaged) {
		t.Errorf("a scan gave %v", err)
	}
	server.Intercept(nil)
	f.expect(f, slice.Segment, wholeTable, pairs)
	testutil.Must(t, f.Verify(t.Context(), slice.Segment, slice.Stats.Bytes))
}
