package sstable

import (
	"fmt"
	"io"
	"slices"
)

const (
	// BlockBytes is where a block ends, at the next row or else at twice the size. A value as large has a
	// block to itself.
	BlockBytes = 4 << 10
	// blockInKeys raises that size for long keys, which keeps the index small beside the blocks.
	blockInKeys = 8

	// A page ends at any of these.
	pageBlocks     = 256
	pageRows       = 8 << 10
	pageBoundBytes = 256 << 10
)

// Writer streams a table out. It keeps only the pages, which are a hundredth of a usual table. It must not
// be used after a failure.
type Writer struct {
	to     io.Writer
	framer framer
	size   int64

	block blockBuilder
	// bound and lone describe that block, and last is the latest key.
	bound, last []byte
	lone        bool

	// page indexes the blocks from pageStart on, and rows has the hashes of their rows.
	page      indexBuilder
	pageStart int64
	rows      []uint64
	pages     []finishedPage
}

type finishedPage struct{ bound, encoded []byte }

// NewWriter returns a writer of a table that only a reader with the same salt will take for intact.
func NewWriter(to io.Writer, salt uint32) *Writer {
	return &Writer{to: to, framer: framer{salt: salt}}
}

// Add appends an entry, whose key must follow the last. The first rowLength bytes of the key are its row,
// and no row may start with another. Whatever Add writes out holds just the entries before this one,
// except that a value of over StreamedBytes is written out too.
func (w *Writer) Add(key []byte, rowLength int, value []byte) error {
	head := sharedHead(w.last, key)
	if head == len(key) || (head < len(w.last) && key[head] < w.last[head]) {
		return fmt.Errorf("key %q does not follow %q", key, w.last)
	}
	if len(key)+len(value) > maxEntryBytes {
		return fmt.Errorf("key %q has a value of %d bytes, which is too large to store", key, len(value))
	}
	full, filled, newRow := max(BlockBytes, blockInKeys*len(key)), len(w.block.data), head < rowLength
	lone := len(value) >= min(full, StreamedBytes)
	if lone || w.lone || filled >= 2*full || (newRow && filled >= full) {
		if err := w.EndBlock(); err != nil {
			return err
		}
	}
	if w.block.entries == 0 {
		if w.bound, w.lone = append(w.bound[:0], key...), lone; !lone {
			w.bound = w.bound[:head+1]
		}
	}
	if newRow || len(w.rows) == 0 {
		w.rows = append(w.rows, hashRow(key[:rowLength]))
	}
	if len(value) > StreamedBytes {
		w.last = append(w.last[:head], key[head:]...)
		return w.stream(key, value)
	}
	w.block.add(w.last, key, value, head)
	w.last = append(w.last[:head], key[head:]...)
	return nil
}

// EndBlock writes out the entries so far.
func (w *Writer) EndBlock() error {
	if w.block.entries == 0 {
		return nil
	}
	size, err := w.write(w.block.finish())
	w.index(size)
	return err
}

// index lists the block that has just been written.
func (w *Writer) index(size int) {
	w.page.add(w.bound, size, w.lone)
	if w.page.count >= pageBlocks || len(w.rows) >= pageRows || len(w.page.children) >= pageBoundBytes {
		w.endPage()
	}
}

func (w *Writer) endPage() {
	w.pages = append(w.pages, finishedPage{w.page.first, slices.Clip(w.page.finish(w.pageStart, newFilter(w.rows)))})
	w.pageStart, w.rows = w.size, w.rows[:0]
}

func (w *Writer) write(payload []byte) (int, error) {
	written, err := w.to.Write(w.framer.frame(payload, w.size))
	w.size += int64(written)
	return written, err
}

// Finish writes the rest of the table. The pages come last and together, so a remote store yields them
// in few reads.
func (w *Writer) Finish() (Layout, error) {
	if err := w.EndBlock(); err != nil {
		return Layout{}, err
	}
	if w.page.count > 0 {
		w.endPage()
	}
	layout := Layout{Blocks: w.size}
	var root indexBuilder
	for _, page := range w.pages {
		size, err := w.write(page.encoded)
		if err != nil {
			return Layout{}, err
		}
		root.add(page.bound, size, false)
	}
	layout.Root = w.size
	_, err := w.write(root.finish(layout.Blocks, nil))
	layout.Size = w.size
	return layout, err
}
