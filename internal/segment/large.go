package segment

import (
	"bytes"
	"context"
	"errors"

	"github.com/cockroachdb/pebble/v2/sstable"
)

// To learn that a range has ended, Pebble loads the block after it. If that block is one large value,
// it costs far more than the range did. So the index names the row of each such block, in a block
// property, and an iterator passes over those that lie beyond its range.
const largeBlockProperty = "spillway.large"

type largeBlockCollector struct {
	row            []byte
	inBlock, found bool
}

func newLargeBlockCollector() sstable.BlockPropertyCollector { return new(largeBlockCollector) }

func (c *largeBlockCollector) AddPointKey(key sstable.InternalKey, value []byte) error {
	if !c.inBlock && len(value) >= blockSize {
		c.row, c.found = append(c.row, comparer.Split.Prefix(key.UserKey)...), true
	}
	c.inBlock = true
	return nil
}

func (c *largeBlockCollector) FinishDataBlock(property []byte) ([]byte, error) {
	property = append(property, c.row...)
	c.row, c.inBlock = c.row[:0], false
	return property, nil
}

// FinishTable gives a table with large blocks a property that sorts before every bound.
func (c *largeBlockCollector) FinishTable(property []byte) ([]byte, error) {
	if c.found {
		property = append(property, 0)
	}
	return property, nil
}

func (*largeBlockCollector) Name() string                                     { return largeBlockProperty }
func (*largeBlockCollector) AddRangeKeys(sstable.Span) error                  { return nil }
func (*largeBlockCollector) AddPrevDataBlockToIndexBlock()                    {}
func (*largeBlockCollector) FinishIndexBlock(property []byte) ([]byte, error) { return property, nil }
func (*largeBlockCollector) SupportsSuffixReplacement() bool                  { return false }

func (*largeBlockCollector) AddCollectedWithSuffixReplacement(_, _, _ []byte) error {
	return errors.ErrUnsupported
}

// startsBefore accepts every block but the large ones whose row is at or after it.
type startsBefore []byte

func (startsBefore) Name() string { return largeBlockProperty }

func (upper startsBefore) Intersects(row []byte) (bool, error) {
	return bytes.Compare(row, upper) < 0, nil
}

func (upper startsBefore) SyntheticSuffixIntersects(row, _ []byte) (bool, error) {
	return upper.Intersects(row)
}

// newIterator opens an iterator that loads no large block beyond its upper bound.
func newIterator(ctx context.Context, table *sstable.Reader, options sstable.IterOptions) (_ sstable.Iterator, err error) {
	// Pebble puts a byte of its own before the table's property.
	if len(table.UserProperties[largeBlockProperty]) > 1 && options.Upper != nil {
		filters := []sstable.BlockPropertyFilter{startsBefore(options.Upper)}
		if options.Filterer, err = sstable.IntersectsTable(filters, nil, table.UserProperties, nil); err != nil {
			return nil, err
		}
	}
	return table.NewPointIter(ctx, options)
}
