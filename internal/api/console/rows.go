package console

import (
	"context"
	"errors"

	"cloud.google.com/go/bigtable/apiv2/bigtablepb"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/spillway-db/spillway/internal/base/keytext"
	"github.com/spillway-db/spillway/internal/query/partitionscan"
	"github.com/spillway-db/spillway/internal/query/tablescan"
	"github.com/spillway-db/spillway/partition"
)

// The bounds of a page of rows, whatever the table holds.
const (
	rowsPerPage  = 50
	cellsPerRow  = 100
	shownBytes   = 1 << 10
	bytesPerPage = 512 << 10
	// batchBytes bounds what a page in the making holds of a large value.
	batchBytes = 64 << 10
)

var errPageFull = errors.New("the page is full")

type rowPage struct {
	Rows []row `json:"rows"`
	// Next is where the next page starts, if there is one.
	Next keytext.Key `json:"next,omitempty"`

	open  row
	bytes int
	// split says that the last cell's value has more to come.
	split bool
}

type row struct {
	Key   keytext.Key `json:"key"`
	Cells []rowCell   `json:"cells"`
	// More says that the row has cells beyond these.
	More bool `json:"more,omitempty"`
}

type rowCell struct {
	Family    string      `json:"family"`
	Qualifier keytext.Key `json:"qualifier"`
	// Timestamp is a string in JSON, whose readers keep only 53 bits of a number.
	Timestamp int64 `json:"timestamp,string"`
	// Value is the start of one that has Bytes.
	Value keytext.Key `json:"value"`
	Bytes int         `json:"bytes"`
	Cut   bool        `json:"cut,omitempty"`
}

// rows reads one page, with the newest version of each column unless the parameter versions says more.
func (c *console) rows(ctx context.Context, s selection) (*rowPage, error) {
	versions, err := s.count("versions")
	if err != nil {
		return nil, err
	}
	prefix, err := keytext.Parse(s.query.Get("prefix"))
	if err != nil {
		return nil, status.Error(codes.InvalidArgument, err.Error())
	}
	page := &rowPage{Rows: []row{}}
	rows, overlaps := s.rows.Intersect(partition.Prefix(s.table.ID, prefix))
	if !overlaps {
		return page, nil
	}
	conn, err := c.Admin.Network.Conn(c.Admin.Router.Node)
	if err != nil {
		return nil, err
	}
	// One row and one cell more than are shown tell whether there are more.
	leg := &tablescan.Leg{Request: partitionscan.Request{
		ID: partitionscan.NewID(), Table: s.table.ID, Revision: s.table.Version, Rows: partitionscan.NewRows([]partition.Range{rows}), Limit: rowsPerPage + 1,
		ChunkBytes: batchBytes,
		Spec: &bigtablepb.RowFilter{Filter: &bigtablepb.RowFilter_Chain_{Chain: &bigtablepb.RowFilter_Chain{Filters: []*bigtablepb.RowFilter{
			{Filter: &bigtablepb.RowFilter_CellsPerColumnLimitFilter{CellsPerColumnLimitFilter: int32(max(versions, 1))}},
			{Filter: &bigtablepb.RowFilter_CellsPerRowLimitFilter{CellsPerRowLimitFilter: cellsPerRow + 1}},
		}}}},
	}}
	if err := (tablescan.Remote{Conn: conn, Relay: true}).Scan(ctx, leg, page); err != nil && !errors.Is(err, errPageFull) {
		return nil, err
	}
	return page, nil
}

// Send implements partitionscan.Sink. It keeps only the start of each value, so a huge row costs no memory.
func (p *rowPage) Send(batch *partitionscan.Batch) error {
	if batch.Reset {
		p.open, p.split = row{}, false
		return nil
	}
	var response bigtablepb.ReadRowsResponse
	if err := proto.Unmarshal(batch.Chunks, &response); err != nil {
		return err
	}
	for _, chunk := range response.GetChunks() {
		if key := keytext.Key(chunk.GetRowKey()); key != "" {
			if len(p.Rows) == rowsPerPage || p.bytes > bytesPerPage {
				p.Next = key
				return errPageFull
			}
			p.open.Key = key
		}
		p.take(chunk)
		if chunk.GetCommitRow() {
			p.open.Cells, p.open.More = p.open.Cells[:min(len(p.open.Cells), cellsPerRow)], len(p.open.Cells) > cellsPerRow
			p.Rows, p.open = append(p.Rows, p.open), row{}
		}
	}
	return nil
}

func (p *rowPage) take(chunk *bigtablepb.ReadRowsResponse_CellChunk) {
	if !p.split {
		next := rowCell{Timestamp: chunk.GetTimestampMicros()}
		if cells := p.open.Cells; len(cells) > 0 {
			next.Family, next.Qualifier = cells[len(cells)-1].Family, cells[len(cells)-1].Qualifier
		}
		if family := chunk.GetFamilyName(); family != nil {
			next.Family = family.GetValue()
		}
		if qualifier := chunk.GetQualifier(); qualifier != nil {
			next.Qualifier = keytext.Key(qualifier.GetValue())
		}
		p.open.Cells, p.bytes = append(p.open.Cells, next), p.bytes+len(next.Qualifier)
	}
	last, piece := &p.open.Cells[len(p.open.Cells)-1], chunk.GetValue()
	shown := piece[:min(len(piece), shownBytes-len(last.Value))]
	last.Value += keytext.Key(shown)
	last.Bytes += len(piece)
	last.Cut = last.Bytes > shownBytes
	p.bytes, p.split = p.bytes+len(shown), chunk.GetValueSize() > 0
}
