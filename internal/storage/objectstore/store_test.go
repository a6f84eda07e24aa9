package objectstore

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/minio/minio-go/v7"

	"github.com/spillway-db/spillway/internal/testing/s3test"
	"github.com/spillway-db/spillway/internal/testing/testutil"
)

func TestMain(m *testing.M) {
	// The client pauses after a failed request even when it will not try again.
	minio.DefaultRetryUnit = time.Microsecond
	os.Exit(m.Run())
}

func open(t *testing.T, location string, cacheBytes int64) Store {
	t.Helper()
	options := Options{CacheDir: filepath.Join(t.TempDir(), "cache"), CacheBytes: cacheBytes, Logger: slog.New(slog.DiscardHandler)}
	store, err := Open(t.Context(), location, options)
	testutil.Must(t, err)
	t.Cleanup(func() { testutil.Must(t, store.Close()) })
	if b, remote := store.(*bucket); remote {
		b.patience.pause, b.patience.timeout, b.pageSize = time.Millisecond, time.Minute, 3
	}
	return store
}

func startS3(t *testing.T) *s3test.Server {
	server := s3test.Start(t)
	server.Setenv(t)
	return server
}

// onEveryStore runs test on each kind of store. Equal names given to at lead to the same place.
func onEveryStore(t *testing.T, test func(t *testing.T, at func(name string) Store)) {
	t.Run("directory", func(t *testing.T) {
		root := t.TempDir()
		test(t, func(name string) Store {
			store := open(t, filepath.Join(root, name), 0)
			testutil.Must(t, store.Prepare(t.Context()))
			return store
		})
	})
	for kind, cacheBytes := range map[string]int64{"s3": 0, "cached s3": 3 * chunkSize} {
		t.Run(kind, func(t *testing.T) {
			server := startS3(t)
			test(t, func(name string) Store { return open(t, server.Location(name), cacheBytes) })
		})
	}
}

func noise(random *rand.Rand, size int) []byte {
	data := make([]byte, 0, size+8)
	for len(data) < size {
		data = binary.LittleEndian.AppendUint64(data, random.Uint64())
	}
	return data[:size]
}

func expectError(t *testing.T, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("got %v, want %v", err, want)
	}
}

func expectNames(t *testing.T, store Store, prefix string, want ...string) {
	t.Helper()
	if names, err := store.List(t.Context(), prefix); err != nil || !slices.Equal(names, want) {
		t.Fatalf("listed %q, %v; want %q", names, err, want)
	}
}

func readRange(ctx context.Context, store Store, name string, data []byte, start, end int) error {
	object, err := store.Open(ctx, name)
	if err != nil {
		return err
	}
	got := make([]byte, end-start)
	if err := errors.Join(object.ReadAt(ctx, got, int64(start)), object.Close()); err != nil {
		return err
	}
	if object.Size() != int64(len(data)) || !bytes.Equal(got, data[start:end]) {
		return fmt.Errorf("bytes %d-%d of %s are wrong", start, end, name)
	}
	return nil
}

func expectObject(t *testing.T, store Store, name string, data []byte) {
	t.Helper()
	testutil.Must(t, readRange(t.Context(), store, name, data, 0, len(data)))
}

func begin(ctx context.Context, t *testing.T, store Store, name string, data []byte) Upload {
	t.Helper()
	upload, err := store.Create(ctx, name)
	testutil.Must(t, err)
	for piece := range slices.Chunk(data, 300_007) {
		_, err := upload.Write(piece)
		testutil.Must(t, err)
	}
	return upload
}

func TestObjectsReadBackByRange(t *testing.T) {
	onEveryStore(t, func(t *testing.T, at func(string) Store) {
		random, writer, other := testutil.Rand(t), at("a"), at("a")
		for _, size := range []int{0, 1, chunkSize, partSize + 1} {
			name, data := fmt.Sprint("nested/object ", size), noise(random, size)
			upload := begin(t.Context(), t, writer, name, data)
			_, err := other.Open(t.Context(), name)
			expectError(t, err, ErrNotFound)
			expectNames(t, other, name)
			testutil.Must(t, errors.Join(upload.Commit(), upload.Abort()))

			expectObject(t, writer, name, data)
			for range 20 {
				start := random.IntN(size + 1)
				testutil.Must(t, readRange(t.Context(), other, name, data, start, min(size, start+random.IntN(1<<random.IntN(21)))))
			}
			expectError(t, readRange(t.Context(), other, name, data, size, size+1), io.ErrUnexpectedEOF)
			expectError(t, readRange(t.Context(), other, name, data, -1, 0), io.ErrUnexpectedEOF)

			testutil.Must(t, errors.Join(writer.Delete(t.Context(), name), writer.Delete(t.Context(), name)))
			_, err = writer.Open(t.Context(), name)
			expectError(t, err, ErrNotFound)
		}
	})
}

func TestUploadsThatDoNotCommitLeaveNothing(t *testing.T) {
	onEveryStore(t, func(t *testing.T, at func(string) Store) {
		store := at("a")
		testutil.Must(t, Put(t.Context(), store, "taken", []byte("first")))
		for _, size := range []int{10, partSize + 1} {
			data := make([]byte, size)
			expectError(t, begin(t.Context(), t, store, "taken", data).Commit(), ErrExists)

			aborted := begin(t.Context(), t, store, "aborted", data)
			testutil.Must(t, aborted.Abort())
			_, err := aborted.Write(data)
			expectError(t, err, errUploadEnded)
			expectError(t, aborted.Commit(), errUploadEnded)

			ctx, cancel := context.WithCancel(t.Context())
			cancelled := begin(ctx, t, store, "cancelled", data)
			cancel()
			expectError(t, cancelled.Commit(), context.Canceled)
		}
		expectNames(t, store, "", "taken")
		expectObject(t, store, "taken", []byte("first"))
		expectUnfinished(t, store, 0)
	})
}

func expectUnfinished(t *testing.T, store Store, want int) {
	t.Helper()
	var count int
	if b, remote := store.(*bucket); remote {
		uploads, err := b.listUploads(t.Context())
		testutil.Must(t, err)
		count = len(uploads)
	} else {
		files, err := os.ReadDir(filepath.Join(store.Location(), uploadsDir))
		testutil.Must(t, err)
		count = len(files)
	}
	if count != want {
		t.Fatalf("%d uploads are unfinished, want %d", count, want)
	}
}

func TestListKeepsToItsPrefixAndStore(t *testing.T) {
	onEveryStore(t, func(t *testing.T, at func(string) Store) {
		store := at("a")
		names := []string{"b", "x-1", "x-2", "x-3", "x-4", "x-5", "x/y/1", "x/z", "xx"}
		for _, name := range names {
			testutil.Must(t, Put(t.Context(), store, name, nil))
		}
		testutil.Must(t, Put(t.Context(), at("ax"), "x-0", nil))
		expectNames(t, store, "", names...)
		expectNames(t, store, "x-", names[1:6]...)
		expectNames(t, store, "x/y/", "x/y/1")
		expectNames(t, store, "none")
	})
}

func TestPurgeSparesWhatIsLive(t *testing.T) {
	onEveryStore(t, func(t *testing.T, at func(string) Store) {
		store, other := at("a"), at("a")
		testutil.Must(t, Put(t.Context(), store, "kept", nil))
		token, err := WriteProof(t.Context(), store)
		testutil.Must(t, err)
		upload := begin(t.Context(), t, store, "unfinished", make([]byte, partSize+1))

		testutil.Must(t, other.Purge(t.Context(), time.Hour))
		expectUnfinished(t, store, 1)
		testutil.Must(t, CheckProof(t.Context(), other, token))

		testutil.Must(t, other.Purge(t.Context(), -time.Hour))
		expectUnfinished(t, store, 0)
		expectError(t, upload.Commit(), ErrUnavailable)
		expectNames(t, store, "", "kept")
	})
}

func TestBadNamesAreRefused(t *testing.T) {
	onEveryStore(t, func(t *testing.T, at func(string) Store) {
		store := at("a")
		testutil.Must(t, Put(t.Context(), at("b"), "x", nil))
		for _, name := range []string{"", ".", "../b/x", "/x", "x/", "x//y", uploadsDir + "/x", "x\x00"} {
			_, createErr := store.Create(t.Context(), name)
			_, openErr := store.Open(t.Context(), name)
			for _, err := range []error{createErr, openErr, store.Delete(t.Context(), name)} {
				if err == nil || errors.Is(err, ErrUnavailable) || errors.Is(err, ErrNotFound) {
					t.Errorf("%q gave %v", name, err)
				}
			}
		}
	})
}

// expectOutage requires that no call mistakes the store for an empty one.
func expectOutage(t *testing.T, store Store) {
	t.Helper()
	_, openErr := store.Open(t.Context(), "absent")
	_, listErr := store.List(t.Context(), "")
	for call, err := range map[string]error{
		"Open": openErr, "List": listErr, "Put": Put(t.Context(), store, "new", nil), "Verify": Verify(t.Context(), store, "f"),
		"Delete": store.Delete(t.Context(), "absent"), "Purge": store.Purge(t.Context(), time.Hour),
	} {
		if !errors.Is(err, ErrUnavailable) || errors.Is(err, ErrNotFound) {
			t.Errorf("%s gave %v", call, err)
		}
	}
}

func TestOnlyClaimCreatesADirectory(t *testing.T) {
	root := filepath.Join(t.TempDir(), "not", "there")
	store := open(t, root, 0)
	expectOutage(t, store)
	_, err := os.Stat(filepath.Dir(root))
	expectError(t, err, os.ErrNotExist)
	testutil.Must(t, errors.Join(Claim(t.Context(), store, "f"), Verify(t.Context(), store, "f")))
}

func TestEmptyMountPointIsAnOutage(t *testing.T) {
	root := filepath.Join(t.TempDir(), "mount")
	store := open(t, root, 0)
	testutil.Must(t, Claim(t.Context(), store, "f"))
	testutil.Must(t, errors.Join(os.Rename(root, root+"-away"), os.Mkdir(root, 0o700)))
	expectOutage(t, store)
	testutil.Must(t, errors.Join(os.Remove(root), os.Rename(root+"-away", root)))
	testutil.Must(t, Put(t.Context(), store, "new", nil))
}
