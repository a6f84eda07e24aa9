// Package backupcopy exports a backup to a directory or a bucket, and imports one from there.
//
// Both rewrite each partition as one segment, and copy no file as it is. A federation's segments also
// hold other tables' rows and deleted cells, which must not leave with the backup, and each carries an
// id that means nothing elsewhere.
package backupcopy

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/spillway-db/spillway/internal/base/cell"
	"github.com/spillway-db/spillway/internal/storage/segment"
	"github.com/spillway-db/spillway/metadata"
	"github.com/spillway-db/spillway/partition"
)

const entriesPerReport = 1 << 14

// Progress is told how many bytes of the source have been copied. An error from it ends the copy.
type Progress func(done, total int64) error

// Copied describes a backup in its new place.
type Copied struct {
	Backup string `json:"backup"`
	Table  string `json:"table"`
	// Complete is a time before which the backup has every acknowledged write.
	Complete time.Time `json:"complete"`
	Location string    `json:"location"`
	Rows     int64     `json:"rows"`
	Cells    int64     `json:"cells"`
	Bytes    int64     `json:"bytes"`
}

// contents is a backup, and the sizes of the segments that it lies in.
type contents struct {
	Backup metadata.Backup               `cbor:"1,keyasint"`
	Sizes  map[partition.SegmentID]int64 `cbor:"2,keyasint,omitempty"`
}

func (c contents) describe(location string) Copied {
	info := c.Backup.Info
	copied := Copied{Backup: info.Name, Table: info.Table, Complete: info.Started.UTC(), Location: location}
	for _, piece := range c.Backup.Pieces {
		stats := piece.View.Stats()
		copied.Rows, copied.Cells = copied.Rows+stats.Rows, copied.Cells+stats.Values
	}
	for _, size := range c.Sizes {
		copied.Bytes += size
	}
	return copied
}

// copier rewrites one backup.
type copier struct {
	from, to *segment.Library
	progress Progress
	// done counts the bytes of the pieces that have been copied.
	done, total int64
}

// copy stores each piece under the id at its place in ids, and reads it back.
func (c *copier) copy(ctx context.Context, backup *metadata.Backup, ids []partition.SegmentID) (contents, error) {
	result := contents{Backup: *backup, Sizes: make(map[partition.SegmentID]int64)}
	result.Backup.Pieces, c.total = slices.Clone(backup.Pieces), backup.Bytes()
	for i, piece := range backup.Pieces {
		layers, size, err := c.rewrite(ctx, &backup.Table, piece, ids[i])
		if err != nil {
			return contents{}, err
		}
		if result.Backup.Pieces[i].View = (partition.View{}).Prepend(layers[0]); len(layers[0]) > 0 {
			if err := c.to.Verify(ctx, ids[i], size); err != nil {
				return contents{}, err
			}
			result.Sizes[ids[i]] = size
		}
		c.done += piece.View.Stats().Bytes
		if err := c.progress(c.done, c.total); err != nil {
			return contents{}, err
		}
	}
	return result, nil
}

// rewrite stores the cells that a read of the piece would return. It applies no GC rule.
func (c *copier) rewrite(ctx context.Context, table *metadata.Table, piece metadata.Piece, id partition.SegmentID) (_ []partition.Layer, _ int64, err error) {
	cursor := partition.NewCursor(piece.View.Sources(ctx, c.from.Background(), piece.Range), piece.Range, false)
	writer, stats := c.to.Create(ctx, id), piece.View.Stats()
	defer func() { err = errors.Join(err, writer.Abort(), cursor.Close()) }()
	for entry, seen := cursor.Next(), 1; entry != nil; entry, seen = cursor.Next(), seen+1 {
		if entry.Kind == cell.Value && table.Family(entry.Family) != nil {
			err = writer.Add(entry)
		}
		if err == nil && seen%entriesPerReport == 0 {
			share := min(1, float64(seen)/float64(max(stats.Values+stats.Tombstones, 1)))
			err = errors.Join(ctx.Err(), c.progress(c.done+int64(share*float64(stats.Bytes)), c.total))
		}
		if err != nil {
			return nil, 0, err
		}
	}
	if err := cursor.Err(); err != nil {
		return nil, 0, err
	}
	writer.Cut()
	return writer.Finish()
}
