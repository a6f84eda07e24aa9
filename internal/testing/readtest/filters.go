package readtest

import "cloud.google.com/go/bigtable/apiv2/bigtablepb"

// Spec is a row filter as a client sends it. The functions below build the common ones.
type Spec = bigtablepb.RowFilter

// Chain applies filters in turn.
func Chain(filters ...*Spec) *Spec {
	return &Spec{Filter: &bigtablepb.RowFilter_Chain_{Chain: &bigtablepb.RowFilter_Chain{Filters: filters}}}
}

// Interleave pools the output of filters.
func Interleave(filters ...*Spec) *Spec {
	return &Spec{Filter: &bigtablepb.RowFilter_Interleave_{Interleave: &bigtablepb.RowFilter_Interleave{Filters: filters}}}
}

// Condition applies ifTrue to the rows from which predicate emits a cell, and ifFalse to the rest.
func Condition(predicate, ifTrue, ifFalse *Spec) *Spec {
	return &Spec{Filter: &bigtablepb.RowFilter_Condition_{Condition: &bigtablepb.RowFilter_Condition{
		PredicateFilter: predicate, TrueFilter: ifTrue, FalseFilter: ifFalse,
	}}}
}

// Pass passes every cell.
func Pass() *Spec { return &Spec{Filter: &bigtablepb.RowFilter_PassAllFilter{PassAllFilter: true}} }

// Block passes no cell.
func Block() *Spec { return &Spec{Filter: &bigtablepb.RowFilter_BlockAllFilter{BlockAllFilter: true}} }

// Label labels every cell.
func Label(text string) *Spec {
	return &Spec{Filter: &bigtablepb.RowFilter_ApplyLabelTransformer{ApplyLabelTransformer: text}}
}

// Key passes the rows whose keys match.
func Key(pattern string) *Spec {
	return &Spec{Filter: &bigtablepb.RowFilter_RowKeyRegexFilter{RowKeyRegexFilter: []byte(pattern)}}
}

// Family passes the families whose names match.
func Family(pattern string) *Spec {
	return &Spec{Filter: &bigtablepb.RowFilter_FamilyNameRegexFilter{FamilyNameRegexFilter: pattern}}
}

// Qualifier passes the columns whose qualifiers match.
func Qualifier(pattern string) *Spec {
	return &Spec{Filter: &bigtablepb.RowFilter_ColumnQualifierRegexFilter{ColumnQualifierRegexFilter: []byte(pattern)}}
}

// Value passes the cells whose values match.
func Value(pattern string) *Spec {
	return &Spec{Filter: &bigtablepb.RowFilter_ValueRegexFilter{ValueRegexFilter: []byte(pattern)}}
}

// Times passes the timestamps from start up to, but not including, end.
func Times(start, end int64) *Spec {
	return &Spec{Filter: &bigtablepb.RowFilter_TimestampRangeFilter{
		TimestampRangeFilter: &bigtablepb.TimestampRange{StartTimestampMicros: start, EndTimestampMicros: end},
	}}
}

// Versions passes the newest cells of each column.
func Versions(count int32) *Spec {
	return &Spec{Filter: &bigtablepb.RowFilter_CellsPerColumnLimitFilter{CellsPerColumnLimitFilter: count}}
}
