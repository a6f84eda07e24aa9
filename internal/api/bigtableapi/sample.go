package bigtableapi

import (
	"iter"

	"cloud.google.com/go/bigtable/apiv2/bigtablepb"

	"github.com/spillway-db/spillway/metadata"
	"github.com/spillway-db/spillway/partition"
)

// SampleRowKeys answers from the metadata index alone, so it reads no data, and its offsets leave
// out what is still in journals.
func (s *dataServer) SampleRowKeys(request *bigtablepb.SampleRowKeysRequest, stream bigtablepb.Bigtable_SampleRowKeysServer) error {
	if request.GetMaterializedViewName() != "" {
		return unsupported("materialized views")
	}
	table, _, err := s.resolve(stream.Context(), request, reading)
	if err != nil {
		return err
	}
	// Whether a bound is open or closed makes no difference to an estimate.
	bounds := request.GetRowRange()
	rows := partition.Range{
		Table: table.ID,
		Start: string(bounds.GetStartKeyClosed()) + string(bounds.GetStartKeyOpen()),
		End:   string(bounds.GetEndKeyClosed()) + string(bounds.GetEndKeyOpen()),
	}
	if rows.End != "" && rows.End < rows.Start {
		return invalid("the row range starts at %.80q, after its end at %.80q", rows.Start, rows.End)
	}
	for row, offset := range samples(s.Index.State(), rows) {
		if err := stream.Send(&bigtablepb.SampleRowKeysResponse{RowKey: []byte(row), OffsetBytes: offset}); err != nil {
			return err
		}
	}
	return nil
}

// samples yields the boundaries inside rows and then its end, each with the stored bytes before it.
func samples(state *metadata.State, rows partition.Range) iter.Seq2[string, int64] {
	return func(yield func(string, int64) bool) {
		var offset int64
		for section, bytes := range sections(state, rows) {
			if !section.Overlaps(rows) {
				continue
			}
			offset += bytes
			if section.End != "" && rows.Contains(section.End) && !yield(section.End, offset) {
				return
			}
		}
		yield(rows.End, offset)
	}
}

// sections tiles the partitions that overlap rows, cutting each where the slices of its largest layer
// meet. That layer also stands for the others in how the bytes are spread.
func sections(state *metadata.State, rows partition.Range) iter.Seq2[partition.Range, int64] {
	return func(yield func(partition.Range, int64) bool) {
		for p := range state.Partitions(rows) {
			var largest partition.Layer
			for _, layer := range p.View {
				if layer.Stats().Bytes > largest.Stats().Bytes {
					largest = layer
				}
			}
			rest, restBytes := p.Range, p.View.Stats().Bytes
			scale := float64(restBytes) / float64(max(largest.Stats().Bytes, 1))
			for i := 1; i < len(largest); i++ {
				section, bytes := rest, int64(scale*float64(largest[i-1].Stats.Bytes))
				section.End = largest[i].Range.Start
				if !yield(section, bytes) {
					return
				}
				rest.Start, restBytes = section.End, restBytes-bytes
			}
			if !yield(rest, max(restBytes, 0)) {
				return
			}
		}
	}
}
