package cell

import (
	"bytes"
	"cmp"
	"errors"
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/spillway-db/spillway/internal/testing/testutil"
)

// fields is a key before it is encoded. Those that its kind lacks are zero.
type fields struct {
	table             TableID
	row, qualifier    string
	family            FamilyID
	kind              Kind
	timestamp, oldest int64
}

func pick[T any](random *rand.Rand, choices ...T) T { return choices[random.IntN(len(choices))] }

// awkwardText is short and made of the bytes that the encoding gives a meaning.
func awkwardText(random *rand.Rand) string {
	text := make([]byte, random.IntN(3))
	for i := range text {
		text[i] = pick[byte](random, 0x00, 0x01, 0x02, 0xff)
	}
	return string(text)
}

// near returns random fields that often share a row, family or column with f.
func (f fields) near(random *rand.Rand) fields {
	shared := random.IntN(5)
	if shared < 1 {
		f.table = pick[TableID](random, 0, 1, 256, 0xff00)
	}
	if shared < 2 {
		f.row = awkwardText(random)
	}
	if shared < 3 {
		f.family = pick[FamilyID](random, SystemFamily, 1, 0x00010000, math.MaxUint32)
	}
	if shared < 4 {
		f.qualifier = awkwardText(random)
	}
	f.timestamp, f.oldest = pick[int64](random, 0, 1, 255, 256, math.MaxInt64), 0
	switch f.kind = pick(random, Value, Value, ColumnTombstone, FamilyTombstone, RowTombstone); f.kind {
	case RowTombstone:
		f.family, f.qualifier, f.timestamp = 0, "", 0
	case FamilyTombstone:
		f.qualifier, f.timestamp = "", 0
	case ColumnTombstone:
		f.oldest = pick(random, 0, f.timestamp/2, f.timestamp)
	}
	return f
}

func (f fields) rowPrefix() []byte { return AppendRow(nil, f.table, f.row) }

func (f fields) columnPrefix() []byte {
	if f.kind == RowTombstone || f.kind == FamilyTombstone {
		return nil
	}
	return AppendColumn(f.rowPrefix(), f.family, []byte(f.qualifier))
}

func (f fields) key() []byte {
	switch f.kind {
	case RowTombstone:
		return f.rowPrefix()
	case FamilyTombstone:
		return AppendFamily(f.rowPrefix(), f.family)
	case ColumnTombstone:
		return AppendColumnTombstone(f.columnPrefix(), f.oldest, f.timestamp)
	default:
		return AppendTimestamp(f.columnPrefix(), f.timestamp)
	}
}

// compare gives the intended order of two keys, and the widest field in which they differ.
func (f fields) compare(other fields) (int, Scope) {
	first := func(kind Kind) int {
		switch {
		case f.kind == kind && other.kind != kind:
			return -1
		case f.kind != kind && other.kind == kind:
			return 1
		}
		return 0
	}
	if order := cmp.Or(cmp.Compare(f.table, other.table), cmp.Compare(f.row, other.row)); order != 0 {
		return order, NewRow
	}
	if order := cmp.Or(first(RowTombstone), cmp.Compare(f.family, other.family)); order != 0 {
		return order, NewFamily
	}
	if order := cmp.Or(first(FamilyTombstone), cmp.Compare(f.qualifier, other.qualifier)); order != 0 {
		return order, NewColumn
	}
	if order := cmp.Or(first(ColumnTombstone), cmp.Compare(other.timestamp, f.timestamp), cmp.Compare(other.oldest, f.oldest)); order != 0 {
		return order, SameColumn
	}
	return 0, SameKey
}

func fieldsOf(t *testing.T, entry *Entry) fields {
	table, row, err := ParseRow(entry.Key)
	if err != nil || row != string(entry.Row) {
		t.Fatalf("%q is in row %q, but ParseRow gave %q, %v", entry.Key, entry.Row, row, err)
	}
	return fields{table, row, string(entry.Qualifier), entry.Family, entry.Kind, entry.Timestamp, entry.Oldest}
}

func TestStoredKeysNeverChange(t *testing.T) {
	const column = "\x00\x00\x01\x02" + "r\x00\xff\xff\x00\x01" + "\x00\x00\x00\x03" + "\x00\x01"
	for want, f := range map[string]fields{
		column[:10]: {kind: RowTombstone},
		column[:14]: {kind: FamilyTombstone},
		column + "\x01\xff\xff\xff\xff\xff\xff\xff\xfa":                                 {kind: Value, timestamp: 5},
		column + "\x00\xff\xff\xff\xff\xff\xff\xff\xfa\xff\xff\xff\xff\xff\xff\xff\xfd": {kind: ColumnTombstone, timestamp: 5, oldest: 2},
	} {
		f.table, f.row, f.family = 0x0102, "r\x00\xff", 3
		if got := f.key(); string(got) != want {
			t.Errorf("%+v is %q, want %q", f, got, want)
		}
	}
}

func TestKeysSortByTheirFields(t *testing.T) {
	random := testutil.Rand(t)
	var a fields
	for range 30_000 {
		a = a.near(random)
		b := a.near(random)
		order, scope := a.compare(b)
		if got := bytes.Compare(a.key(), b.key()); got != order {
			t.Fatalf("%+v and %+v compare as %d", a, b, got)
		}
		for widest, prefix := range map[Scope][]byte{NewRow: a.rowPrefix(), NewColumn: a.columnPrefix()} {
			if prefix == nil {
				continue
			}
			inside, beyond := bytes.HasPrefix(b.key(), prefix), bytes.Compare(b.key(), AppendAfter(nil, prefix)) >= 0
			if inside != (scope < widest) || beyond != (!inside && order < 0) {
				t.Fatalf("%+v is inside %q: %v, and beyond it: %v", b, prefix, inside, beyond)
			}
		}
	}
}

func TestParseFollowsAnySequenceOfKeys(t *testing.T) {
	random := testutil.Rand(t)
	var (
		entry    Entry
		previous fields
		fresh    = true
	)
	for range 30_000 {
		f := previous.near(random)
		testutil.Must(t, entry.Parse(f.key(), []byte("value")))
		_, scope := f.compare(previous)
		if fresh {
			scope = NewRow
		}
		if got := fieldsOf(t, &entry); got != f || entry.Scope != scope || string(entry.Value) != "value" {
			t.Fatalf("after %+v: %+v parsed as %+v with scope %d", previous, f, got, entry.Scope)
		}
		if !bytes.Equal(entry.RowPrefix(), f.rowPrefix()) || !bytes.Equal(entry.ColumnPrefix(), f.columnPrefix()) {
			t.Fatalf("%+v has the prefixes %q and %q", f, entry.RowPrefix(), entry.ColumnPrefix())
		}
		if previous, fresh = f, random.IntN(20) == 0; fresh {
			entry.Reset()
		}
	}
}

func TestParseRefusesMalformedKeys(t *testing.T) {
	column := fields{row: "r", family: 1, qualifier: "q"}.columnPrefix()
	column = column[:len(column):len(column)]
	for name, key := range map[string][]byte{
		"empty":              nil,
		"unfinished row":     []byte("\x00\x00\x00\x01r\x00"),
		"unknown escape":     []byte("\x00\x00\x00\x01r\x00\x02"),
		"short family":       []byte("\x00\x00\x00\x01r\x00\x01\x00"),
		"no timestamp":       column,
		"unknown tag":        append(column, "\x02\xff\xff\xff\xff\xff\xff\xff\xff"...),
		"trailing byte":      append(AppendTimestamp(column, 1), 0),
		"negative timestamp": AppendTimestamp(column, -1),
		"negative oldest":    AppendColumnTombstone(column, -1, 1),
		"inverted interval":  AppendColumnTombstone(column, 2, 1),
	} {
		if err := new(Entry).Parse(key, nil); !errors.Is(err, ErrMalformedKey) {
			t.Errorf("%s: got %v", name, err)
		}
	}
}

// checkParse requires that what came before does not change how a key parses, and that a key which
// parses is the one encoding of its fields.
func checkParse(t *testing.T, before, key []byte) {
	var fresh, used Entry
	if err := used.Parse(before, nil); err != nil && !errors.Is(err, ErrMalformedKey) {
		t.Fatal(err)
	}
	freshErr, usedErr := fresh.Parse(key, nil), used.Parse(key, nil)
	if (freshErr == nil) != (usedErr == nil) {
		t.Fatalf("%q gives %v alone and %v after %q", key, freshErr, usedErr, before)
	}
	if freshErr == nil {
		if f := fieldsOf(t, &fresh); f != fieldsOf(t, &used) || !bytes.Equal(f.key(), key) {
			t.Fatalf("%q is %+v alone and %+v after %q", key, f, fieldsOf(t, &used), before)
		}
	}
}

// mangle makes up to two small changes to a copy of data.
func mangle(random *rand.Rand, data []byte) []byte {
	for range random.IntN(3) {
		start := random.IntN(len(data) + 1)
		end := min(start+pick(random, 0, 1, len(data)), len(data))
		data = slices.Concat(data[:start], []byte(awkwardText(random)), data[end:])
	}
	return data
}

func TestParseOfMangledKeys(t *testing.T) {
	random := testutil.Rand(t)
	var f fields
	for range 30_000 {
		f = f.near(random)
		checkParse(t, mangle(random, f.key()), mangle(random, f.near(random).key()))
	}
}

func FuzzParse(f *testing.F) {
	random := rand.New(rand.NewPCG(1, 1))
	var last fields
	for range 16 {
		next := last.near(random)
		f.Add(last.key(), next.key())
		last = next
	}
	f.Fuzz(checkParse)
}

func FuzzKeyOrder(f *testing.F) {
	f.Add("a", "", "a\x00", "\xff")
	f.Add("\x00\x01", "\x00", "\x00\x01", "\x00\xff")
	f.Fuzz(func(t *testing.T, rowA, qualifierA, rowB, qualifierB string) {
		a, b := fields{row: rowA, qualifier: qualifierA}, fields{row: rowB, qualifier: qualifierB}
		var entry Entry
		testutil.Must(t, errors.Join(entry.Parse(a.key(), nil), entry.Parse(b.key(), nil)))
		if order, scope := a.compare(b); bytes.Compare(a.key(), b.key()) != order || entry.Scope != scope || fieldsOf(t, &entry) != b {
			t.Fatalf("%+v and %+v", a, b)
		}
	})
}
