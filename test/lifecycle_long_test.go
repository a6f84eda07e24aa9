//go:build long

package test

import (
	"fmt"
	"hash/crc32"
	"slices"
	"testing"
	"time"

	"cloud.google.com/go/bigtable"

	"github.com/spillway-db/spillway/internal/api/admin"
	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/metadata"
)

func TestLongTableSpreadsAsItGrowsAndJoinsAsItShrinks(t *testing.T) {
	t.Parallel()
	const rows, rowBytes, batchRows = 60_000, 1000, 200
	f := startFederation(t, 3)
	n1, n2, n3 := f.Nodes[0], f.Nodes[1], f.Nodes[2]
	table := f.createTable(n1, "t")
	value := func(key string) []byte { return noise(uint64(crc32.ChecksumIEEE([]byte(key))), rowBytes) }

	// Half of the rows ascend, which calls for tail splits. The rest fall between them at random.
	var halves [2][]string
	var kept, doomed []string
	for row := range rows {
		key := fmt.Sprintf("row%05d", row)
		if halves[row%2] = append(halves[row%2], key); row%100 == 0 {
			kept = append(kept, key)
		} else {
			doomed = append(doomed, key)
		}
	}
	between := halves[1]
	testutil.Rand(t).Shuffle(len(between), func(i, j int) { between[i], between[j] = between[j], between[i] })
	all := slices.Concat(halves[0], between)
	bulkApply(t, table, all, batchRows, func(key string, change *bigtable.Mutation) { change.Set("f", "q", 0, value(key)) })
	f.run(n2, "flush", "t")

	var grown []admin.Partition
	testutil.Eventually(t, limit, func() (err error) {
		if grown, err = query[[]admin.Partition](f, n2, "partitions", "t"); err != nil {
			return err
		}
		owners := make(map[string]bool)
		for _, p := range grown {
			if owners[p.Node] = true; p.Bytes > 4<<20 {
				return fmt.Errorf("%v holds %d bytes, over the limit", p.Span, p.Bytes)
			}
		}
		if len(owners) != 3 {
			return fmt.Errorf("only %v own partitions", owners)
		}
		return nil
	})
	requireExactly(t, f.openTable(n3, "t"), all, value)

	bulkApply(t, table, doomed, 5*batchRows, func(_ string, change *bigtable.Mutation) { change.DeleteRow() })
	f.run(n3, "compact", "t")
	compacted := time.Now()
	// What is left is enough for the scatter split to stand, so up to one partition for each node stays.
	testutil.Eventually(t, limit, func() error {
		shrunk, err := query[[]admin.Partition](f, n1, "partitions", "t")
		if err == nil && len(shrunk) > len(f.Nodes) {
			err = fmt.Errorf("%d partitions are left of %d", len(shrunk), len(grown))
		}
		return err
	})
	t.Logf("%d partitions had joined %v after the compaction", len(grown), time.Since(compacted).Round(time.Millisecond))
	requireExactly(t, f.openTable(n2, "t"), kept, value)

	requireActions(f, metadata.Build, metadata.Merge, metadata.Split, metadata.TailSplit, metadata.ScatterSplit, metadata.Join, metadata.Move)
	f.run(n1, "check")
}
