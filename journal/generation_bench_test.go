package journal

import (
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"testing"

	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/skl"
	"github.com/dgraph-io/badger/v4/y"

	"github.com/spillway-db/spillway/internal/base/cell"
	"github.com/spillway-db/spillway/internal/testing/testutil"
)

// BenchmarkGeneration fills and then scans a generation, and in its place Badger's skiplist and a whole store.
func BenchmarkGeneration(b *testing.B) {
	const rows, columns, size = 20_000, 10, 64 << 20
	value, random := make([]byte, 100), rand.New(rand.NewPCG(1, 2))
	var keys [][]byte
	for range rows {
		row := fmt.Sprint("user", random.Uint64())
		for column := range columns {
			keys = append(keys, cell.AppendTimestamp(cell.AppendColumn(cell.AppendRow(nil, testTable, row), testFamily, []byte{byte(column)}), 0))
		}
	}
	measure := func(name string, fillAndScan func(*testing.B) int) {
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				if found := fillAndScan(b); found != len(keys) {
					b.Fatalf("found %d of %d cells", found, len(keys))
				}
			}
			b.ReportMetric(float64(b.Elapsed().Nanoseconds())/float64(b.N*len(keys)), "ns/cell")
		})
	}
	measure("generation", func(*testing.B) (found int) {
		var g generation
		for i, key := range keys {
			g.put(change{key: key, value: value, version: firstVersion(1) + version(i)}, size)
		}
		for range g.changes([]Floor{{Range: everything}}, 1) {
			found++
		}
		return found
	})
	measure("badger-skiplist", func(*testing.B) (found int) {
		list := skl.NewSkiplist(size)
		var versioned []byte
		for i, key := range keys {
			versioned = binary.BigEndian.AppendUint64(append(versioned[:0], key...), uint64(i))
			list.Put(versioned, y.ValueStruct{Value: value})
		}
		at := list.NewIterator()
		for at.SeekToFirst(); at.Valid(); at.Next() {
			found++
		}
		return found
	})
	measure("badger-store", func(b *testing.B) (found int) {
		db, err := badger.OpenManaged(badger.DefaultOptions("").WithInMemory(true).WithDetectConflicts(false).WithLogger(nil))
		testutil.Must(b, err)
		batch := db.NewWriteBatchAt(1)
		for _, key := range keys {
			if err := batch.Set(key, value); err != nil {
				b.Fatal(err)
			}
		}
		testutil.Must(b, batch.Flush())
		txn := db.NewTransactionAt(1, false)
		at := txn.NewIterator(badger.IteratorOptions{})
		for at.Rewind(); at.Valid(); at.Next() {
			found++
		}
		at.Close()
		txn.Discard()
		b.StopTimer()
		testutil.Must(b, db.Close())
		b.StartTimer()
		return found
	})
}
