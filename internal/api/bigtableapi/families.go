package bigtableapi

import (
	"bytes"
	"context"
	"fmt"
	"slices"
	"time"

	"cloud.google.com/go/bigtable/admin/apiv2/adminpb"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/spillway-db/spillway/internal/base/cell"
	"github.com/spillway-db/spillway/metadata"
)

const (
	maxFamilies    = 1000
	maxGCRuleBytes = 500
)

func (a *tableAdmin) ModifyColumnFamilies(ctx context.Context, request *adminpb.ModifyColumnFamiliesRequest) (*adminpb.Table, error) {
	if len(request.GetModifications()) == 0 {
		return nil, invalid("the request has no modifications")
	}
	table, err := a.editTable(ctx, request.GetName(), func(table *metadata.Table) error {
		for _, modification := range request.GetModifications() {
			if err := modifyFamily(table, modification); err != nil {
				return err
			}
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	return a.describeTable(table, adminpb.Table_SCHEMA_VIEW)
}

func modifyFamily(table *metadata.Table, modification *adminpb.ModifyColumnFamiliesRequest_Modification) error {
	name := modification.GetId()
	if create, ok := modification.GetMod().(*adminpb.ModifyColumnFamiliesRequest_Modification_Create); ok {
		return createFamily(table, name, create.Create)
	}
	update, updating := modification.GetMod().(*adminpb.ModifyColumnFamiliesRequest_Modification_Update)
	switch family := table.FamilyNamed(name); {
	case !updating && !modification.GetDrop():
		return invalid("the modification of column family %.80q neither creates, updates nor drops it", name)
	case family == nil:
		return status.Errorf(codes.NotFound, "table %s has no column family %.80q", table.Name, name)
	case updating:
		return updateFamily(family, update.Update, modification.GetUpdateMask().GetPaths())
	case table.Protected:
		return status.Errorf(codes.FailedPrecondition, "table %s is protected against deletion, and so are its column families", table.Name)
	default:
		// A family that is created again gets a new id, so the old cells stay gone.
		table.Families = slices.DeleteFunc(table.Families, func(f metadata.Family) bool { return f.Name == name })
		return nil
	}
}

func createFamily(table *metadata.Table, name string, spec *adminpb.ColumnFamily) (err error) {
	switch {
	case !cell.ValidFamilyName(name):
		return invalid("column family name %.80q must have %s", name, cell.FamilyNameRule)
	case table.FamilyNamed(name) != nil:
		return status.Errorf(codes.AlreadyExists, "table %s already has column family %q", table.Name, name)
	case len(table.Families) >= maxFamilies:
		return invalid("a table is limited to %d column families", maxFamilies)
	}
	family := metadata.Family{Name: name}
	if family.GC, err = parseGC(name, spec.GetGcRule()); err != nil {
		return err
	}
	if family.ValueType, err = parseValueType(name, spec.GetValueType()); err != nil {
		return err
	}
	table.Families = append(table.Families, family)
	return nil
}

func updateFamily(family *metadata.Family, spec *adminpb.ColumnFamily, paths []string) (err error) {
	if len(paths) == 0 {
		paths = []string{"gc_rule"}
	}
	for _, path := range paths {
		switch path {
		case "gc_rule":
			family.GC, err = parseGC(family.Name, spec.GetGcRule())
		case "value_type":
			var valueType []byte
			if valueType, err = parseValueType(family.Name, spec.GetValueType()); err == nil && !bytes.Equal(valueType, family.ValueType) {
				err = invalid("the value type of column family %q was fixed when it was created", family.Name)
			}
		default:
			err = invalid("column family field %.80q cannot be updated", path)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func parseGC(family string, spec *adminpb.GcRule) (*metadata.GCRule, error) {
	if spec.GetRule() == nil {
		return nil, nil
	}
	if size := proto.Size(spec); size > maxGCRuleBytes {
		return nil, invalid("the GC rule of column family %q has %d bytes; the limit is %d", family, size, maxGCRuleBytes)
	}
	rule, err := parseGCRule(family, spec)
	return &rule, err
}

func parseGCRule(family string, spec *adminpb.GcRule) (rule metadata.GCRule, err error) {
	switch spec := spec.GetRule().(type) {
	case *adminpb.GcRule_MaxNumVersions:
		if rule.MaxVersions = int(spec.MaxNumVersions); rule.MaxVersions < 1 {
			err = invalid("the GC rule of column family %q must keep at least 1 version", family)
		}
	case *adminpb.GcRule_MaxAge:
		if rule.MaxAge = spec.MaxAge.AsDuration().Truncate(time.Microsecond); !spec.MaxAge.IsValid() || rule.MaxAge < time.Millisecond {
			err = invalid("the GC rule of column family %q needs an age of at least 1 ms", family)
		}
	case *adminpb.GcRule_Union_:
		rule.Union, err = parseGCRules(family, spec.Union.GetRules())
	case *adminpb.GcRule_Intersection_:
		rule.Intersection, err = parseGCRules(family, spec.Intersection.GetRules())
	}
	return rule, err
}

func parseGCRules(family string, specs []*adminpb.GcRule) ([]metadata.GCRule, error) {
	rules := make([]metadata.GCRule, len(specs))
	for i, spec := range specs {
		var err error
		if rules[i], err = parseGCRule(family, spec); err != nil {
			return nil, err
		}
	}
	return rules, nil
}

// parseValueType returns the type in one canonical wire form, or nil for raw bytes.
func parseValueType(family string, spec *adminpb.Type) ([]byte, error) {
	if spec.GetKind() == nil {
		return nil, nil
	}
	aggregate := spec.GetAggregateType()
	input := aggregate.GetInputType().GetInt64Type()
	switch {
	case aggregate == nil:
		return nil, invalid("the value type of column family %q must be an aggregate, or be left out", family)
	case aggregate.GetHllppUniqueCount() != nil:
		return nil, unsupported("HLL++ aggregates")
	case aggregate.GetAggregator() == nil:
		return nil, invalid("the aggregate of column family %q needs an aggregator: sum, min or max", family)
	case input == nil || input.GetEncoding().GetOrderedCodeBytes() != nil:
		return nil, invalid("the aggregate of column family %q needs an input type of big-endian int64", family)
	}
	bigEndian := &adminpb.Type{Kind: &adminpb.Type_Int64Type{Int64Type: &adminpb.Type_Int64{Encoding: &adminpb.Type_Int64_Encoding{
		Encoding: &adminpb.Type_Int64_Encoding_BigEndianBytes_{BigEndianBytes: &adminpb.Type_Int64_Encoding_BigEndianBytes{}},
	}}}}
	return proto.MarshalOptions{Deterministic: true}.Marshal(&adminpb.Type{Kind: &adminpb.Type_AggregateType{
		AggregateType: &adminpb.Type_Aggregate{InputType: bigEndian, StateType: bigEndian, Aggregator: aggregate.GetAggregator()},
	}})
}

func describeFamily(family metadata.Family) (*adminpb.ColumnFamily, error) {
	described := &adminpb.ColumnFamily{}
	if family.GC != nil {
		described.GcRule = describeGCRule(*family.GC)
	}
	if len(family.ValueType) > 0 {
		described.ValueType = &adminpb.Type{}
		if err := proto.Unmarshal(family.ValueType, described.ValueType); err != nil {
			return nil, fmt.Errorf("decode the type of column family %q: %w", family.Name, err)
		}
	}
	return described, nil
}

func describeGCRule(rule metadata.GCRule) *adminpb.GcRule {
	var (
		described adminpb.GcRule
		parts     []*adminpb.GcRule
	)
	for _, part := range slices.Concat(rule.Union, rule.Intersection) {
		parts = append(parts, describeGCRule(part))
	}
	switch {
	case rule.MaxVersions > 0:
		described.Rule = &adminpb.GcRule_MaxNumVersions{MaxNumVersions: int32(rule.MaxVersions)}
	case rule.MaxAge > 0:
		described.Rule = &adminpb.GcRule_MaxAge{MaxAge: durationpb.New(rule.MaxAge)}
	case len(rule.Union) > 0:
		described.Rule = &adminpb.GcRule_Union_{Union: &adminpb.GcRule_Union{Rules: parts}}
	case len(rule.Intersection) > 0:
		described.Rule = &adminpb.GcRule_Intersection_{Intersection: &adminpb.GcRule_Intersection{Rules: parts}}
	}
	return &described
}
