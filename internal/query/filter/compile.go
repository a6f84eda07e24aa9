// Package filter runs Bigtable's row filters over a fused cursor.
//
// No filter holds a row in memory. Each takes the copies of one cell and keeps, changes or
// multiplies them, so even an interleave comes out in order. A condition reads its row once for the
// predicate and again for the branch. Each filter also says how far the cursor may skip.
package filter

import (
	"bytes"
	"math"
	"strings"

	"cloud.google.com/go/bigtable/apiv2/bigtablepb"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/spillway-db/spillway/metadata"
)

// Bigtable's limits on a filter.
const (
	maxBytes       = 20480
	maxDepth       = 20
	maxLabelLength = 15
)

// Filter is a checked row filter, bound to one table's schema. Goroutines may share it.
type Filter struct {
	table *metadata.Table
	// root is nil if every cell passes unchanged.
	root       stage
	stages     int
	slots      int
	conditions int
}

// Compile checks spec and binds it to table. A nil spec passes every cell. Errors are gRPC statuses.
func Compile(spec *bigtablepb.RowFilter, table *metadata.Table) (*Filter, error) {
	if spec == nil {
		return &Filter{table: table}, nil
	}
	if size := proto.Size(spec); size > maxBytes {
		return nil, invalid("the row filter is %d bytes, over the limit of %d", size, maxBytes)
	}
	c := compiler{Filter: &Filter{table: table}}
	root, err := c.compile(spec)
	if err != nil {
		return nil, err
	}
	c.root = root
	return c.Filter, nil
}

func invalid(format string, args ...any) error {
	return status.Errorf(codes.InvalidArgument, format, args...)
}

type compiler struct {
	*Filter
	depth, conditionDepth int
	labels                int
	instructions          int
}

// newSlot gives a stage a place for its state in each Reader.
func (c *compiler) newSlot() slot {
	c.slots++
	return slot(c.slots - 1)
}

func (c *compiler) compile(spec *bigtablepb.RowFilter) (stage, error) {
	c.stages++
	switch kind := spec.GetFilter().(type) {
	case nil:
		if len(spec.ProtoReflect().GetUnknown()) > 0 {
			return nil, status.Error(codes.Unimplemented, "a row filter is of a kind that this server does not know")
		}
		return passAll{}, nil
	case *bigtablepb.RowFilter_Chain_:
		return c.chain(kind.Chain.GetFilters())
	case *bigtablepb.RowFilter_Interleave_:
		branches, _, err := c.group("interleave", kind.Interleave.GetFilters())
		return &interleave{branches: branches, tolerance: tolerance(branches...)}, err
	case *bigtablepb.RowFilter_Condition_:
		return c.condition(kind.Condition)
	case *bigtablepb.RowFilter_Sink:
		if c.conditionDepth > 0 {
			return nil, invalid("a sink cannot be used within a condition")
		}
		return sink{}, mustBeTrue("sink", kind.Sink)
	case *bigtablepb.RowFilter_PassAllFilter:
		return passAll{}, mustBeTrue("pass_all_filter", kind.PassAllFilter)
	case *bigtablepb.RowFilter_BlockAllFilter:
		return blockAll{}, mustBeTrue("block_all_filter", kind.BlockAllFilter)
	case *bigtablepb.RowFilter_StripValueTransformer:
		return stripValue{}, mustBeTrue("strip_value_transformer", kind.StripValueTransformer)
	case *bigtablepb.RowFilter_ApplyLabelTransformer:
		return c.label(kind.ApplyLabelTransformer)
	case *bigtablepb.RowFilter_RowKeyRegexFilter:
		return c.rowKey(kind.RowKeyRegexFilter)
	case *bigtablepb.RowFilter_RowSampleFilter:
		return c.sample(kind.RowSampleFilter)
	case *bigtablepb.RowFilter_FamilyNameRegexFilter:
		return c.families(kind.FamilyNameRegexFilter)
	case *bigtablepb.RowFilter_ColumnQualifierRegexFilter:
		pattern, err := c.pattern("column_qualifier_regex_filter", kind.ColumnQualifierRegexFilter)
		return &qualifierPattern{slot: c.newSlot(), pattern: pattern}, err
	case *bigtablepb.RowFilter_ColumnRangeFilter:
		return c.columnRange(kind.ColumnRangeFilter), nil
	case *bigtablepb.RowFilter_TimestampRangeFilter:
		return newTimeRange(kind.TimestampRangeFilter), nil
	case *bigtablepb.RowFilter_ValueRegexFilter:
		pattern, err := c.pattern("value_regex_filter", kind.ValueRegexFilter)
		return &valueTest{matches: pattern.matches}, err
	case *bigtablepb.RowFilter_ValueRangeFilter:
		return newValueRange(kind.ValueRangeFilter), nil
	case *bigtablepb.RowFilter_ValueBitmaskFilter:
		return newBitmask(kind.ValueBitmaskFilter.GetMask())
	case *bigtablepb.RowFilter_CellsPerRowOffsetFilter:
		count := int(kind.CellsPerRowOffsetFilter)
		return &rowOffset{slot: c.newSlot(), count: count}, atLeast("cells_per_row_offset_filter", count, 0)
	case *bigtablepb.RowFilter_CellsPerRowLimitFilter:
		count := int(kind.CellsPerRowLimitFilter)
		return &limit{slot: c.newSlot(), count: count, then: nextRow}, atLeast("cells_per_row_limit_filter", count, 1)
	case *bigtablepb.RowFilter_CellsPerColumnLimitFilter:
		count := int(kind.CellsPerColumnLimitFilter)
		return &limit{slot: c.newSlot(), count: count, then: nextColumn}, atLeast("cells_per_column_limit_filter", count, 1)
	default:
		return nil, status.Errorf(codes.Unimplemented, "row filter %T is not supported", kind)
	}
}

func mustBeTrue(field string, set bool) error {
	if !set {
		return invalid("%s must be true if it is set", field)
	}
	return nil
}

func atLeast(field string, count, least int) error {
	if count < least {
		return invalid("%s must be at least %d, not %d", field, least, count)
	}
	return nil
}

// nested compiles the parts of a chain, interleave or condition, and counts those that apply a label.
func (c *compiler) nested(specs ...*bigtablepb.RowFilter) (stages []stage, labelling int, err error) {
	if c.depth++; c.depth > maxDepth {
		return nil, 0, invalid("row filters are nested beyond the limit of %d levels", maxDepth)
	}
	stages = make([]stage, len(specs))
	for i, spec := range specs {
		before := c.labels
		if stages[i], err = c.compile(spec); err != nil {
			return nil, 0, err
		}
		if c.labels > before {
			labelling++
		}
	}
	c.depth--
	return stages, labelling, nil
}

func (c *compiler) group(kind string, specs []*bigtablepb.RowFilter) (stages []stage, labelling int, err error) {
	if len(specs) < 2 {
		return nil, 0, invalid("each %s must contain at least two filters, not %d", kind, len(specs))
	}
	return c.nested(specs...)
}

func (c *compiler) chain(specs []*bigtablepb.RowFilter) (stage, error) {
	stages, labelling, err := c.group("chain", specs)
	if labelling > 1 {
		return nil, invalid("only one filter of a chain may contain an apply_label_transformer")
	}
	return &chain{stages: stages, tolerance: tolerance(stages...)}, err
}

func (c *compiler) condition(spec *bigtablepb.RowFilter_Condition) (stage, error) {
	c.conditions++
	c.conditionDepth++
	labelsBefore := c.labels
	predicate, _, err := c.nested(spec.GetPredicateFilter())
	if err != nil {
		return nil, err
	}
	// A predicate's cells go nowhere, and neither do their labels.
	c.labels = labelsBefore
	branches, _, err := c.nested(spec.GetTrueFilter(), spec.GetFalseFilter())
	if err != nil {
		return nil, err
	}
	c.conditionDepth--
	if spec.GetTrueFilter() == nil {
		branches[0] = blockAll{}
	}
	if spec.GetFalseFilter() == nil {
		branches[1] = blockAll{}
	}
	return &condition{
		slot: c.newSlot(), predicate: predicate[0], ifTrue: branches[0], ifFalse: branches[1], tolerance: tolerance(branches...),
	}, nil
}

func (c *compiler) label(text string) (stage, error) {
	if text == "" || len(text) > maxLabelLength || strings.Trim(text, "abcdefghijklmnopqrstuvwxyz0123456789-") != "" {
		return nil, invalid("apply_label_transformer must be 1 to %d lowercase letters, digits or hyphens, not %q", maxLabelLength, text)
	}
	c.labels++
	return &label{text: text}, nil
}

func (c *compiler) pattern(field string, source []byte) (*pattern, error) {
	compiled, err := compilePattern(source, maxInstructions-c.instructions)
	if err != nil {
		return nil, invalid("%s: %v", field, err)
	}
	c.instructions += compiled.instructions
	return compiled, nil
}

func (c *compiler) rowKey(source []byte) (stage, error) {
	if len(source) == 0 {
		return nil, invalid("row_key_regex_filter must not be empty")
	}
	pattern, err := c.pattern("row_key_regex_filter", source)
	return &rowTest{slot: c.newSlot(), matches: pattern.matches}, err
}

func (c *compiler) sample(probability float64) (stage, error) {
	if math.IsNaN(probability) || probability <= 0 || probability >= 1 {
		return nil, invalid("row_sample_filter must lie strictly between 0 and 1, not %v", probability)
	}
	return newSample(c.newSlot(), probability), nil
}

func (c *compiler) families(source string) (stage, error) {
	if strings.Contains(source, ":") {
		return nil, invalid("family_name_regex_filter must not contain a colon")
	}
	pattern, err := c.pattern("family_name_regex_filter", []byte(source))
	if err != nil {
		return nil, err
	}
	var (
		set   familySet
		meter Meter
	)
	for _, family := range c.table.Families {
		if pattern.matches([]byte(family.Name), &meter) {
			set.starts = append(set.starts, skip{distance: toColumn, family: family.ID})
		}
	}
	return &set, nil
}

func (c *compiler) columnRange(spec *bigtablepb.ColumnRange) stage {
	family := c.table.FamilyNamed(spec.GetFamilyName())
	if family == nil {
		return blockAll{}
	}
	within := interval{start: spec.GetStartQualifierClosed()}
	if start, open := spec.GetStartQualifier().(*bigtablepb.ColumnRange_StartQualifierOpen); open {
		within.start = successor(start.StartQualifierOpen)
	}
	switch end := spec.GetEndQualifier().(type) {
	case *bigtablepb.ColumnRange_EndQualifierOpen:
		within.end, within.bounded = end.EndQualifierOpen, true
	case *bigtablepb.ColumnRange_EndQualifierClosed:
		within.end, within.bounded = successor(end.EndQualifierClosed), true
	}
	return &columnRange{first: skip{distance: toColumn, family: family.ID, qualifier: within.start}, within: within}
}

func newValueRange(spec *bigtablepb.ValueRange) stage {
	within := interval{start: spec.GetStartValueClosed()}
	if start, open := spec.GetStartValue().(*bigtablepb.ValueRange_StartValueOpen); open {
		within.start = successor(start.StartValueOpen)
	}
	switch end := spec.GetEndValue().(type) {
	case *bigtablepb.ValueRange_EndValueOpen:
		within.end, within.bounded = end.EndValueOpen, true
	case *bigtablepb.ValueRange_EndValueClosed:
		within.end, within.bounded = successor(end.EndValueClosed), true
	}
	return &valueTest{matches: func(value []byte, _ *Meter) bool { return within.compare(value) == 0 }}
}

func newTimeRange(spec *bigtablepb.TimestampRange) stage {
	oldest, end := spec.GetStartTimestampMicros(), spec.GetEndTimestampMicros()
	switch {
	case end == 0:
		return &timeRange{oldest: oldest, newest: skip{distance: toTimestamp, timestamp: math.MaxInt64}}
	case end <= max(oldest, 0):
		return blockAll{}
	default:
		return &timeRange{oldest: oldest, newest: skip{distance: toTimestamp, timestamp: end - 1}}
	}
}

func newBitmask(mask []byte) (stage, error) {
	if len(mask) == 0 {
		return nil, invalid("value_bitmask_filter needs a mask")
	}
	return &valueTest{matches: func(value []byte, _ *Meter) bool {
		if len(value) != len(mask) {
			return false
		}
		for i, bits := range mask {
			if value[i]&bits != bits {
				return false
			}
		}
		return true
	}}, nil
}

// interval is the byte strings from start up to, but not including, end.
type interval struct {
	start, end []byte
	bounded    bool
}

// compare returns -1 if text lies before the interval, 0 if inside it, and 1 if after it.
func (i *interval) compare(text []byte) int {
	switch {
	case i.bounded && bytes.Compare(text, i.end) >= 0:
		return 1
	case bytes.Compare(text, i.start) < 0:
		return -1
	default:
		return 0
	}
}

// successor returns the least string after text.
func successor(text []byte) []byte { return append(text[:len(text):len(text)], 0) }
