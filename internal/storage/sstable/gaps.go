package sstable

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"hash/crc32"
)

// Gap is a run of keys that cannot be read, because one frame is damaged.
type Gap struct {
	// Upper is nil if the gap reaches the end of the table.
	Lower, Upper []byte
	// Page says that the frame is a page, whose blocks may well be intact.
	Page bool
	Err  error

	rows filter
}

// Filtered reports whether MayHold ever says no.
func (g Gap) Filtered() bool { return g.rows != nil && !bytes.Equal(g.rows, anyRow) }

// MayHold reports whether the gap may have keys of a row. It is wrong about one absent row in a hundred.
func (g Gap) MayHold(row []byte) bool { return g.rows == nil || g.rows.mayHold(hashRow(row)) }

func (r *Reader) pageGap(nth int, err error) Gap {
	gap := Gap{Lower: r.root.bound(nth), Page: true, Err: err}
	if nth+1 < r.root.count() {
		gap.Upper = r.root.bound(nth + 1)
	}
	return gap
}

func (r *Reader) blockGap(pageAt int, page *index, nth int, err error) Gap {
	gap := Gap{Lower: page.bound(nth), Upper: r.pageGap(pageAt, nil).Upper, Err: err, rows: page.filter}
	if page.children[nth].lone {
		gap.Upper = successor(gap.Lower)
	} else if nth+1 < page.count() {
		gap.Upper = page.bound(nth + 1)
	}
	return gap
}

func successor(key []byte) []byte { return append(bytes.Clone(key), 0) }

// Gap returns the keys of the frame at which the iterator failed.
func (it *Iterator) Gap() Gap {
	if it.page == nil || it.blockAt < 0 {
		return it.table.pageGap(it.pageAt, it.err)
	}
	return it.table.blockGap(it.pageAt, it.page.page, it.blockAt, it.err)
}

// pagesFor returns the run of pages that may have keys from lower up to upper.
func (r *Reader) pagesFor(lower, upper []byte) (first, end int) {
	return r.root.firstFor(lower), r.root.before(upper)
}

// Gaps reads every block of the pages that have keys from lower up to upper, and returns the gaps in
// them, in order. It fails only if the source does.
func (r *Reader) Gaps(ctx context.Context, lower, upper []byte) ([]Gap, error) {
	var gaps []Gap
	for nth, end := r.pagesFor(lower, upper); nth < end; nth++ {
		more, err := r.inspectPage(ctx, nth, nil)
		if err != nil {
			return nil, err
		}
		gaps = append(gaps, more...)
	}
	return gaps, nil
}

// inspectPage shows visit, if it is set, each key of the nth page that can be read.
func (r *Reader) inspectPage(ctx context.Context, pageAt int, visit func(key []byte)) (gaps []Gap, err error) {
	var (
		frames loader
		cursor blockCursor
	)
	loaded, err := r.page(ctx, pageAt, &frames, false)
	if errors.Is(err, ErrDamaged) {
		return []Gap{r.pageGap(pageAt, err)}, nil
	} else if err != nil {
		return nil, err
	}
	page := loaded.page
	for nth := range page.count() {
		start, end := page.extent(nth)
		ahead := min(start+backgroundReadAhead, page.children[page.count()].offset)
		var block []byte
		if page.children[nth].lone {
			err = frames.check(ctx, r, start, end, ahead)
		} else if block, err = frames.load(ctx, r, start, end, max(end, ahead)); err == nil {
			err = cursor.open(block)
		}
		if errors.Is(err, ErrDamaged) {
			gaps = append(gaps, r.blockGap(pageAt, page, nth, err))
			continue
		} else if err != nil {
			return nil, err
		}
		if visit != nil && block == nil {
			visit(page.bound(nth))
		}
		for ok := visit != nil && block != nil && cursor.restart(0); ok; ok = cursor.step() {
			visit(cursor.key)
		}
	}
	return gaps, nil
}

// check verifies a frame's checksum, without holding all of a large value.
func (l *loader) check(ctx context.Context, r *Reader, start, end, ahead int64) error {
	sum, body := frameChecksum(r.salt, start, nil), end-crc32.Size
	for at := start; at < body; at += backgroundReadAhead {
		stop := min(at+backgroundReadAhead, body)
		piece, err := l.read(ctx, r, at, stop, max(stop, ahead))
		if err != nil {
			return err
		}
		sum = crc32.Update(sum, castagnoli, piece)
	}
	stored, err := l.read(ctx, r, body, end, end)
	if err == nil && binary.LittleEndian.Uint32(stored) != sum {
		return damage("the %d bytes at offset %d fail their checksum", end-start, start)
	}
	return err
}

// Explains reports whether the filters of the pages that have keys from lower up to upper hold no row but
// those that can be read and the given ones. It overlooks about one other row in a hundred.
func (r *Reader) Explains(ctx context.Context, lower, upper []byte, rows [][]byte, rowOf func(key []byte) []byte) (bool, error) {
	for nth, end := r.pagesFor(lower, upper); nth < end; nth++ {
		loaded, err := r.page(ctx, nth, new(loader), false)
		if err != nil {
			return false, err
		}
		stored := loaded.page.filter
		known := make(filter, len(stored))
		add := func(row []byte) {
			if hash := hashRow(row); stored.mayHold(hash) {
				known.add(hash)
			}
		}
		for _, row := range rows {
			add(row)
		}
		if _, err := r.inspectPage(ctx, nth, func(key []byte) { add(rowOf(key)) }); err != nil || !bytes.Equal(known, stored) {
			return false, err
		}
	}
	return true, nil
}
