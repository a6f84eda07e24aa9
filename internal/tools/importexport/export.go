package importexport

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"os"

	"cloud.google.com/go/bigtable/apiv2/bigtablepb"
	"google.golang.org/grpc"

	"github.com/spillway-db/spillway/internal/tools/rowfile"
	"github.com/spillway-db/spillway/partition"
)

// ExportOptions say what to export, and how.
type ExportOptions struct {
	Format rowfile.Format
	// Start is included and End is not. Empty strings limit nothing.
	Start, End, Prefix string
	// Versions, if positive, is how many of each column's newest cells to take.
	Versions   int32
	AppProfile string
	// Progress, if set, is told the totals after each row.
	Progress func(Exported)
}

// Exported is what an export has written.
type Exported struct {
	Rows  int64 `json:"rows"`
	Cells int64 `json:"cells"`
	Bytes int64 `json:"bytes"`
}

// Export writes a table's cells to out in key order. Even after a failure to read, out has only whole
// rows.
func Export(ctx context.Context, conn grpc.ClientConnInterface, table string, out io.Writer, options ExportOptions) (Exported, error) {
	encoder, err := rowfile.NewEncoder(options.Format)
	if err != nil {
		return Exported{}, err
	}
	rows, overlaps := partition.Prefix(0, options.Prefix).Intersect(partition.Range{Start: options.Start, End: options.End})
	if !overlaps {
		return Exported{}, errors.New("no row key can satisfy the start, end and prefix given")
	}
	if options.Versions < 0 {
		return Exported{}, errors.New("the number of versions is negative")
	}
	e := &exporter{encoder: encoder, header: encoder.Header, out: bufio.NewWriterSize(out, 256<<10), rest: rows, progress: options.Progress}
	request := &bigtablepb.ReadRowsRequest{TableName: table, AppProfileId: options.AppProfile}
	if options.Versions > 0 {
		request.Filter = newestVersions(options.Versions)
	}
	err = retry(ctx, func() (bool, error) {
		if e.rest.Empty() {
			return false, nil
		}
		before := e.total.Rows
		request.Rows = &bigtablepb.RowSet{RowRanges: []*bigtablepb.RowRange{{
			StartKey: &bigtablepb.RowRange_StartKeyClosed{StartKeyClosed: []byte(e.rest.Start)},
			EndKey:   &bigtablepb.RowRange_EndKeyOpen{EndKeyOpen: []byte(e.rest.End)},
		}}}
		err := e.reset()
		if err == nil {
			err = readRows(ctx, conn, request, e)
		}
		return e.total.Rows > before, err
	})
	if err == nil {
		err = e.writeHeader()
	}
	if flushErr := e.out.Flush(); err == nil {
		err = flushErr
	}
	return e.total, errors.Join(err, e.reset())
}

// maxRowMemory is how much of an unfinished row stays in memory before it goes to a temporary file.
const maxRowMemory = 8 << 20

// exporter holds each row back until it commits, because a failover may have it read again.
type exporter struct {
	encoder rowfile.Encoder
	// header waits for the first row, so that an export that cannot start writes nothing.
	header   string
	out      *bufio.Writer
	rest     partition.Range
	total    Exported
	progress func(Exported)

	// The unfinished row is what spill has, if it is not nil, and then lines.
	spill *os.File
	lines []byte
	row   Exported
}

func (e *exporter) cell(c rowfile.Cell) (err error) {
	before := len(e.lines)
	e.lines = e.encoder.Append(e.lines, c)
	e.row.Cells, e.row.Bytes = e.row.Cells+1, e.row.Bytes+int64(len(e.lines)-before)
	if len(e.lines) < maxRowMemory {
		return nil
	}
	if e.spill == nil {
		e.spill, err = os.CreateTemp("", "spillway-export-")
	}
	if err == nil {
		_, err = e.spill.Write(e.lines)
	}
	if e.lines = e.lines[:0]; err != nil {
		return fmt.Errorf("set aside the large row %.80q: %w", c.Row, err)
	}
	return nil
}

func (e *exporter) commit(row string) error {
	err := e.writeHeader()
	if err == nil && e.spill != nil {
		_, err = io.Copy(e.out, io.NewSectionReader(e.spill, 0, e.row.Bytes))
	}
	if err == nil {
		_, err = e.out.Write(e.lines)
	}
	if err != nil {
		return err
	}
	e.total = Exported{Rows: e.total.Rows + 1, Cells: e.total.Cells + e.row.Cells, Bytes: e.total.Bytes + e.row.Bytes}
	if e.rest.Start = row + "\x00"; e.progress != nil {
		e.progress(e.total)
	}
	return e.reset()
}

func (e *exporter) writeHeader() error {
	written, err := e.out.WriteString(e.header)
	e.header, e.total.Bytes = "", e.total.Bytes+int64(written)
	return err
}

func (e *exporter) reset() error {
	spill := e.spill
	if e.spill, e.lines, e.row = nil, e.lines[:0], (Exported{}); spill == nil {
		return nil
	}
	return errors.Join(spill.Close(), os.Remove(spill.Name()))
}
