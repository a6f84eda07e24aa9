package objectstore

import (
	"context"
	"errors"
	"math/rand/v2"
	"net/http"
	"os"
	"path/filepath"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/spillway-db/spillway/internal/testing/s3test"
	"github.com/spillway-db/spillway/internal/testing/testutil"
)

// coldCache returns a store with an empty cache, whose bucket holds data as "x".
func coldCache(t *testing.T, chunks, capacity int) (server *s3test.Server, store *bucket, data []byte) {
	server, data = startS3(t), noise(testutil.Rand(t), chunks*chunkSize-1000)
	testutil.Must(t, Put(t.Context(), open(t, server.Location("a"), 0), "x", data))
	store = open(t, server.Location("a"), int64(capacity*chunkSize)).(*bucket)
	testutil.Must(t, readRange(t.Context(), store, "x", data, 0, 0))
	return server, store, data
}

func cacheFiles(t *testing.T, store *bucket) (paths []string, size int64) {
	paths, err := filepath.Glob(filepath.Join(store.cache.dir, "*"))
	testutil.Must(t, err)
	for _, path := range paths {
		info, err := os.Stat(path)
		testutil.Must(t, err)
		size += info.Size()
	}
	return paths, size
}

func expectRequests(t *testing.T, server *s3test.Server, want int64, action func()) {
	t.Helper()
	before := server.Requests()
	action()
	if got := server.Requests() - before; got != want {
		t.Fatalf("made %d requests, want %d", got, want)
	}
}

func TestCacheEvictsTheLeastRecentlyUsed(t *testing.T) {
	server, store, data := coldCache(t, 3, 2)
	for _, read := range []struct{ chunk, requests int }{{0, 1}, {1, 1}, {0, 0}, {2, 1}, {0, 0}, {2, 0}, {1, 1}} {
		expectRequests(t, server, int64(read.requests), func() {
			testutil.Must(t, readRange(t.Context(), store, "x", data, read.chunk*chunkSize+5, read.chunk*chunkSize+40_000))
		})
	}
	testutil.Must(t, store.DropCache())
	if paths, _ := cacheFiles(t, store); len(paths) > 0 || store.cache.used != 0 {
		t.Errorf("a dropped cache has %q, and counts %d bytes", paths, store.cache.used)
	}
	expectObject(t, store, "x", data)
}

func TestSpoiledChunkIsFetchedAgain(t *testing.T) {
	server, store, data := coldCache(t, 2, 4)
	random := testutil.Rand(t)
	expectObject(t, store, "x", data)
	for _, spoil := range []func(path, other string) error{
		func(path, _ string) error { return os.Remove(path) },
		func(path, _ string) error { return os.Truncate(path, 2*pageSize) },
		func(path, other string) error { return errors.Join(os.Remove(path), os.Link(other, path)) },
		func(path, _ string) error {
			contents, err := os.ReadFile(path)
			testutil.Must(t, err)
			contents[random.IntN(len(contents))] ^= 1 << random.IntN(8)
			return os.WriteFile(path, contents, 0o600)
		},
	} {
		paths, _ := cacheFiles(t, store)
		testutil.Must(t, spoil(paths[0], paths[1]))
		expectRequests(t, server, 1, func() { expectObject(t, store, "x", data) })
		expectRequests(t, server, 0, func() { expectObject(t, store, "x", data) })
	}
}

func TestUnwritableCacheFailsNothing(t *testing.T) {
	server, store, data := coldCache(t, 2, 4)
	testutil.Must(t, os.WriteFile(store.cache.dir, nil, 0o600))
	expectObject(t, store, "x", data)
	testutil.Must(t, Put(t.Context(), store, "y", data))
	expectObject(t, store, "y", data)

	testutil.Must(t, os.Remove(store.cache.dir))
	expectObject(t, store, "x", data)
	expectRequests(t, server, 0, func() { expectObject(t, store, "x", data) })
}

func TestMissesShareAFetchAndOutliveItsStarter(t *testing.T) {
	server, store, data := coldCache(t, 1, 4)
	var fetches atomic.Int64
	arrived := make(chan struct{})
	server.Intercept(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if fetches.Add(1) == 1 {
			close(arrived)
			<-r.Context().Done()
			return
		}
		next.ServeHTTP(w, r)
	})
	ctx, cancel := context.WithCancel(t.Context())
	starter := make(chan error)
	go func() { starter <- readRange(ctx, store, "x", data, 0, 1) }()
	<-arrived

	var readers errgroup.Group
	for i := range 16 {
		readers.Go(func() error { return readRange(t.Context(), store, "x", data, i*1000, i*2000+1) })
	}
	impatient, giveUp := context.WithTimeout(t.Context(), 20*time.Millisecond)
	defer giveUp()
	expectError(t, readRange(impatient, store, "x", data, 0, 1), context.DeadlineExceeded)
	cancel()
	expectError(t, <-starter, context.Canceled)
	testutil.Must(t, readers.Wait())
	if fetches.Load() != 2 {
		t.Errorf("fetched %d times", fetches.Load())
	}
}

func TestUploadsWriteThrough(t *testing.T) {
	server := startS3(t)
	store, data := open(t, server.Location("a"), 4*partSize).(*bucket), noise(testutil.Rand(t), partSize+100)
	testutil.Must(t, begin(t.Context(), t, store, "x", make([]byte, len(data))).Abort())
	testutil.Must(t, Put(t.Context(), store, "x", data))
	expectRequests(t, server, 0, func() { expectObject(t, store, "x", data) })
	testutil.Must(t, store.Delete(t.Context(), "x"))
	if paths, _ := cacheFiles(t, store); len(paths) > 0 {
		t.Errorf("%d chunks are left", len(paths))
	}
}

func TestCacheStaysBoundedUnderContention(t *testing.T) {
	_, store, data := coldCache(t, 6, 3)
	seed := testutil.Seed(t)
	var readers errgroup.Group
	for reader := range uint64(6) {
		readers.Go(func() (err error) {
			random := rand.New(rand.NewPCG(seed, reader))
			for range 30 {
				start := random.IntN(len(data))
				err = errors.Join(err, readRange(t.Context(), store, "x", data, start, min(len(data), start+random.IntN(chunkSize))))
				switch random.IntN(20) {
				case 0:
					store.Forget("x")
				case 1:
					err = errors.Join(err, store.DropCache())
				}
			}
			return err
		})
	}
	testutil.Must(t, readers.Wait())
	if _, size := cacheFiles(t, store); size > store.cache.used || store.cache.used > min(size+3*diskBlockSize, 3*chunkSize) {
		t.Errorf("the cache has %d bytes, and counts %d", size, store.cache.used)
	}
}

func TestCacheStartsEmptyAndRemovesOnlyItsOwn(t *testing.T) {
	dir := t.TempDir()
	for _, name := range []string{"old" + chunkSuffix, "notes"} {
		testutil.Must(t, os.WriteFile(filepath.Join(dir, name), nil, 0o600))
	}
	store, err := Open(t.Context(), startS3(t).Location("a"), Options{CacheDir: dir, CacheBytes: 1})
	testutil.Must(t, err)
	if paths, _ := cacheFiles(t, store.(*bucket)); len(paths) != 1 || filepath.Base(paths[0]) != "notes" {
		t.Errorf("left %q", paths)
	}
	testutil.Must(t, store.Close())
}
