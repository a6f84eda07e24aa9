package cell

import (
	"errors"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/spillway-db/spillway/internal/testing/testutil"
)

const testNow = 1_234_567

type change struct {
	fields
	value string
}

// randomBatch returns a batch and the changes that it should decode to at testNow.
func randomBatch(random *rand.Rand) (batch Batch, want []change) {
	var builder RowBuilder
	for range random.IntN(4) {
		if random.IntN(4) == 0 {
			builder.DeleteRow()
			builder.Reset()
		}
		row := awkwardText(random) + pick(random, "\x00", "\xff")
		for range random.IntN(4) {
			c := change{fields: fields{}.near(random)}
			c.table, c.row = 0, row
			switch qualifier := []byte(c.qualifier); c.kind {
			case RowTombstone:
				builder.DeleteRow()
			case FamilyTombstone:
				builder.DeleteFamily(c.family)
			case ColumnTombstone:
				builder.DeleteColumn(c.family, qualifier, c.oldest, c.timestamp)
			default:
				c.value = strings.Repeat(awkwardText(random), pick(random, 1, 100))
				if stamp := pick(random, stampNone, StampMillis, StampMicros); stamp == stampNone {
					builder.Set(c.family, qualifier, c.timestamp, []byte(c.value))
				} else {
					builder.SetNow(c.family, qualifier, stamp, []byte(c.value))
					c.timestamp = map[Stamp]int64{StampMillis: 1_234_000, StampMicros: testNow}[stamp]
				}
			}
			want = append(want, c)
		}
		batch = builder.Finish(batch, []byte(row))
	}
	return batch, want
}

// decode applies a batch as a journal does, which must not fail once Measure has accepted it.
func decode(t *testing.T, batch Batch, now int64) (all []change, size Size) {
	var entry Entry
	for row, changes := range batch.Rows {
		for len(changes) > 0 {
			key, value, rest, ok := changes.Next(AppendRow(nil, 0, string(row)), now)
			if !ok || entry.Parse(key, value) != nil || string(entry.Row) != string(row) || len(key) > math.MaxUint16 {
				t.Fatalf("batch %q has the bad key %q", batch, key)
			}
			all, changes = append(all, change{fieldsOf(t, &entry), string(value)}), rest
			size.Changes, size.Bytes = size.Changes+1, size.Bytes+int64(len(key)+len(value))
		}
	}
	return all, size
}

func TestBatchesDecodeAndConcatenate(t *testing.T) {
	random := testutil.Rand(t)
	for range 2000 {
		first, firstChanges := randomBatch(random)
		second, secondChanges := randomBatch(random)
		batch, want := slices.Concat(first, second), slices.Concat(firstChanges, secondChanges)
		logged := slices.Clone(batch)
		got, size := decode(t, batch, testNow)
		if !slices.Equal(got, want) || !slices.Equal(batch, logged) {
			t.Fatalf("got %+v, want %+v", got, want)
		}
		if measured, err := batch.Measure(); err != nil || measured != size {
			t.Fatalf("measured %+v, %v; want %+v", measured, err, size)
		}
	}
}

func TestOneValueAmongDeletesCounts(t *testing.T) {
	var builder RowBuilder
	builder.DeleteRow()
	builder.DeleteFamily(SystemFamily + 1)
	builder.DeleteColumn(SystemFamily+1, []byte("q"), 0, 5)
	builder.Set(SystemFamily, []byte("token"), 0, []byte("v"))
	batch := builder.Finish(nil, []byte("a"))
	if !batch.OnlyDeletes() {
		t.Error("deletes and a row's bookkeeping count as values")
	}
	builder.DeleteRow()
	builder.Set(SystemFamily+1, nil, 0, nil)
	if builder.Finish(batch, []byte("b")).OnlyDeletes() {
		t.Error("an empty value in the second row passes for a delete")
	}
}

func TestLongestKeyIsAccepted(t *testing.T) {
	var builder RowBuilder
	builder.DeleteColumn(1, make([]byte, MaxQualifierSize), 0, 1)
	batch := builder.Finish(nil, make([]byte, MaxRowKeySize))
	_, size := decode(t, batch, testNow)
	if measured, err := batch.Measure(); err != nil || measured != size {
		t.Errorf("measured %+v, %v", measured, err)
	}
}

func TestMeasureRefusesABadLastRow(t *testing.T) {
	tombstone := AppendColumnTombstone(AppendColumn(nil, 1, nil), 0, 1)
	value := AppendTimestamp(AppendColumn(nil, 1, nil), 1)
	row := func(key string, stamp Stamp, suffix []byte, value string) Batch {
		builder := RowBuilder{suffix: suffix}
		builder.add(stamp, []byte(value))
		return builder.Finish(nil, []byte(key))
	}
	good := row("r", stampNone, value, "v")
	for name, bad := range map[string]Batch{
		"cut short":            good[:len(good)-1],
		"length overflows":     Batch(strings.Repeat("\xff", 11)),
		"empty row key":        row("", stampNone, value, ""),
		"long row key":         row(strings.Repeat("r", MaxRowKeySize+1), stampNone, value, ""),
		"long key":             row("r", stampNone, AppendTimestamp(AppendColumn(nil, 1, make([]byte, 2*MaxQualifierSize)), 1), ""),
		"unknown stamp":        row("r", StampMicros+1, value, ""),
		"stamped tombstone":    row("r", StampMicros, tombstone, ""),
		"stamp over the row":   row("long enough", StampMicros, nil, ""),
		"tombstone with value": row("r", stampNone, tombstone, "v"),
		"negative timestamp":   row("r", stampNone, AppendTimestamp(AppendColumn(nil, 1, nil), -1), ""),
	} {
		if size, err := slices.Concat(good, bad).Measure(); !errors.Is(err, errMalformedBatch) || size != (Size{}) {
			t.Errorf("%s: measured %+v, %v", name, size, err)
		}
	}
}

func checkBatch(t *testing.T, data []byte, now int64) {
	measured, err := Batch(data).Measure()
	if err != nil {
		if !errors.Is(err, errMalformedBatch) {
			t.Fatal(err)
		}
		return
	}
	if _, size := decode(t, data, now&math.MaxInt64); size != measured {
		t.Fatalf("%q measures %+v and decodes to %+v", data, measured, size)
	}
}

func TestMangledBatchIsRefusedOrApplies(t *testing.T) {
	random := testutil.Rand(t)
	for range 10_000 {
		batch, _ := randomBatch(random)
		checkBatch(t, mangle(random, batch), random.Int64())
	}
}

func FuzzBatch(f *testing.F) {
	random := rand.New(rand.NewPCG(1, 1))
	for range 16 {
		batch, _ := randomBatch(random)
		f.Add([]byte(batch), int64(testNow))
	}
	f.Fuzz(checkBatch)
}
