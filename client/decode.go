package client

import (
	"cloud.google.com/go/bigtable/apiv2/bigtablepb"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/spillway-db/spillway/internal/query/partitionscan"
)

// decoder turns batches into parts, filling in what each chunk inherits from the one before.
type decoder struct {
	row  string
	cell Cell
	// split says that cell's value has more to come.
	split bool
}

func (d *decoder) decode(batch *partitionscan.Batch) ([]Part, error) {
	if batch.Reset {
		d.split = false
		return []Part{{Row: Row{Key: d.row}, Reset: true}}, nil
	}
	var response bigtablepb.ReadRowsResponse
	if err := proto.Unmarshal(batch.Chunks, &response); err != nil {
		return nil, status.Errorf(codes.Internal, "decode a scan's response: %v", err)
	}
	var (
		parts []Part
		cells = make([]Cell, 0, len(response.GetChunks()))
	)
	for i, chunk := range response.GetChunks() {
		d.read(chunk)
		cells = append(cells, d.cell)
		if end := len(cells); chunk.GetCommitRow() || i == len(response.GetChunks())-1 {
			parts = append(parts, Part{Row: Row{Key: d.row, Cells: cells[:end:end]}, Split: d.split, Last: chunk.GetCommitRow()})
			cells = cells[end:]
		}
	}
	return parts, nil
}

func (d *decoder) read(chunk *bigtablepb.ReadRowsResponse_CellChunk) {
	if key := chunk.GetRowKey(); len(key) > 0 {
		d.row = string(key)
	}
	if family := chunk.GetFamilyName(); family != nil {
		d.cell.Family = family.GetValue()
	}
	if qualifier := chunk.GetQualifier(); qualifier != nil {
		d.cell.Qualifier = string(qualifier.GetValue())
	}
	if !d.split {
		d.cell.Timestamp, d.cell.Label = chunk.GetTimestampMicros(), ""
		if labels := chunk.GetLabels(); len(labels) > 0 {
			d.cell.Label = labels[0]
		}
	}
	d.cell.Value, d.split = chunk.GetValue(), chunk.GetValueSize() > 0
}

// assembler joins parts into rows.
type assembler struct {
	cells []Cell
	split bool
}

func (a *assembler) add(part Part) (_ Row, whole bool) {
	cells := part.Cells
	if a.split && len(cells) > 0 {
		last := &a.cells[len(a.cells)-1]
		last.Value, cells = append(last.Value, cells[0].Value...), cells[1:]
	}
	if a.cells != nil {
		cells = append(a.cells, cells...)
	}
	if a.cells, a.split = cells, part.Split; part.Last || part.Reset {
		a.cells = nil
	}
	return Row{Key: part.Key, Cells: cells}, part.Last
}
