package importexport

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"google.golang.org/grpc"

	"github.com/spillway-db/spillway/internal/tools/rowfile"
)

// ImportOptions say how to import a file.
type ImportOptions struct {
	File rowfile.Options
	// Create makes the table and column families that are missing.
	Create bool
	// DryRun checks the file against the table, and changes nothing.
	DryRun bool
	// Timestamp is for cells that have none. If it is nil, they get the time of the import, and those
	// whose column already holds their value are left out, so that a second run adds no versions.
	Timestamp *int64
	// Progress, if set, is told how many of the file's bytes have been checked, and then imported.
	Progress func(checking bool, bytes int64)
}

// Imported is what an import has done.
type Imported struct {
	Records int64 `json:"records"`
	// Empty counts the records that had no values.
	Empty int64 `json:"empty_records"`
	// Cells were written, and Unchanged were left out because the table had them already.
	Cells     int64 `json:"cells"`
	Unchanged int64 `json:"unchanged_cells"`
}

// Import writes a file's cells to a table. A file that can seek is checked whole before anything is
// written. Any error is an *ImportError, after which it is safe to run the import again.
func Import(ctx context.Context, conn grpc.ClientConnInterface, table string, file io.Reader, options ImportOptions) (Imported, error) {
	imp := &importer{options: options, timestamp: time.Now().UnixMilli() * 1000}
	if err := imp.run(ctx, conn, table, file); err != nil {
		return imp.total, &ImportError{cause: err, Outcome: imp.outcome()}
	}
	return imp.total, nil
}

// ImportError is why an import stopped, and what it had written by then.
type ImportError struct {
	cause   error
	Outcome string
}

func (e *ImportError) Error() string { return e.cause.Error() + ". " + e.Outcome }
func (e *ImportError) Unwrap() error { return e.cause }

type importer struct {
	options   ImportOptions
	target    *target
	timestamp int64
	batch     batch
	total     Imported
	// writtenThrough is the line of the last record that has cells in a batch that succeeded.
	writtenThrough int
	// failed is the batch that did not, if there is one.
	failed *batch
}

func (imp *importer) run(ctx context.Context, conn grpc.ClientConnInterface, table string, file io.Reader) (err error) {
	if imp.target, err = openTarget(ctx, conn, table, imp.options.Create); err != nil {
		return err
	}
	if given := imp.options.Timestamp; given != nil {
		imp.timestamp = *given
		if err := imp.target.admitTimestamp(*given); err != nil {
			return fmt.Errorf("--timestamp: %w", err)
		}
	}
	if imp.options.File.Known, err = imp.target.sampleColumns(ctx); err != nil {
		return err
	}
	if imp.options.DryRun {
		return imp.read(ctx, file, true, func(record rowfile.Record) error {
			imp.total.Cells += int64(len(record.Cells))
			return nil
		})
	}
	if err := imp.checkWhole(ctx, file); err != nil {
		return err
	}
	err = imp.read(ctx, file, false, func(record rowfile.Record) error { return imp.add(ctx, record) })
	// Writing the records before a bad one makes that line the place to resume from, but a stream that
	// is bad from the start is better left unwritten.
	if err == nil || (imp.failed == nil && imp.writtenThrough > 0 && ctx.Err() == nil) {
		err = errors.Join(err, imp.flush(ctx))
	}
	return err
}

// checkWhole reads the file through and rewinds it, if it can be rewound.
func (imp *importer) checkWhole(ctx context.Context, file io.Reader) error {
	seeker, ok := file.(io.Seeker)
	if !ok {
		return nil
	}
	start, err := seeker.Seek(0, io.SeekCurrent)
	if err != nil {
		return nil //nolint:nilerr // A pipe has a Seek method that fails, and is imported as it is read.
	}
	err = imp.read(ctx, file, true, func(rowfile.Record) error { return nil })
	if imp.total, imp.options.File.Note = (Imported{}), nil; err != nil {
		return err
	}
	_, err = seeker.Seek(start, io.SeekStart)
	return err
}

// read passes each record that the table can take to use.
func (imp *importer) read(ctx context.Context, file io.Reader, checking bool, use func(rowfile.Record) error) error {
	reader, err := rowfile.NewReader(&meteredReader{file: file, checking: checking, progress: imp.options.Progress}, imp.options.File)
	if err != nil {
		return err
	}
	for ctx.Err() == nil {
		record, err := reader.Next()
		if errors.Is(err, io.EOF) {
			return ctx.Err()
		} else if err != nil {
			return err
		}
		for _, c := range record.Cells {
			if err := imp.target.admit(c); err != nil {
				return &rowfile.LineError{Line: record.Line, Err: err}
			}
		}
		if imp.total.Records++; len(record.Cells) == 0 {
			imp.total.Empty++
		}
		if err := use(record); err != nil {
			return err
		}
	}
	return ctx.Err()
}

func (imp *importer) add(ctx context.Context, record rowfile.Record) error {
	for _, c := range record.Cells {
		if imp.batch.isFullFor(c) {
			if err := imp.flush(ctx); err != nil {
				return err
			}
		}
		undated := c.Timestamp == rowfile.NoTimestamp
		if undated {
			c.Timestamp = imp.timestamp
		}
		imp.batch.add(c, record.Line, undated && imp.options.Timestamp == nil && imp.target.keepsOldCells(c.Family))
	}
	return nil
}

// flush writes the batch. One batch is in flight at a time, so that later records win over earlier
// ones, and a failure has one place in the file.
func (imp *importer) flush(ctx context.Context) error {
	b := imp.batch
	imp.batch, imp.failed = batch{}, &b
	if err := imp.target.prepare(ctx); err != nil {
		return err
	}
	if err := b.findUnchanged(ctx, imp.target); err != nil {
		return err
	}
	err := b.write(ctx, imp.target)
	for _, row := range b.rows {
		if row.written {
			imp.total.Cells += int64(len(row.cells) - row.unchanged())
			imp.total.Unchanged += int64(row.unchanged())
		}
	}
	if err == nil {
		imp.writtenThrough, imp.failed = max(imp.writtenThrough, b.lastLine), nil
	}
	return err
}

// outcome says what a failed import has left in the table.
func (imp *importer) outcome() string {
	const again = "It is safe to run the same import again."
	switch b := imp.failed; {
	case imp.writtenThrough == 0 && (b == nil || !b.sent):
		return "Nothing was written."
	case b == nil && len(imp.batch.rows) > 0:
		return fmt.Sprintf("%d cells were written: %s. %s", imp.total.Cells, imp.batch.describe(imp.writtenThrough), again)
	case b == nil || len(b.rows) == 0:
		return fmt.Sprintf("%d cells were written: every record up to the one on line %d, and none after it. %s", imp.total.Cells, imp.writtenThrough, again)
	default:
		return fmt.Sprintf("%d cells were written: %s. %s", imp.total.Cells, b.describe(imp.writtenThrough), again)
	}
}

type meteredReader struct {
	file     io.Reader
	checking bool
	progress func(checking bool, bytes int64)
	bytes    int64
}

func (m *meteredReader) Read(p []byte) (int, error) {
	n, err := m.file.Read(p)
	if m.bytes += int64(n); m.progress != nil {
		m.progress(m.checking, m.bytes)
	}
	return n, err
}
