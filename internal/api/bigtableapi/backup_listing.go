package bigtableapi

import (
	"context"
	"encoding/binary"
	"slices"
	"strconv"
	"strings"
	"time"

	"cloud.google.com/go/bigtable/admin/apiv2/adminpb"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/spillway-db/spillway/internal/access/auth"
)

// backupField is a field that listings can filter and sort by. Its values are given as strings that
// sort as the values do, so one comparison and one kind of page token serve every field.
type backupField struct {
	of func(*adminpb.Backup) string
	// parse converts a filter's literal. It is nil for a field that is text already.
	parse func(literal string) (value string, ok bool)
}

var backupFields = map[string]backupField{
	"name":         {of: (*adminpb.Backup).GetName},
	"source_table": {of: (*adminpb.Backup).GetSourceTable},
	"state":        {of: func(b *adminpb.Backup) string { return b.GetState().String() }},
	"start_time":   timeField((*adminpb.Backup).GetStartTime),
	"end_time":     timeField((*adminpb.Backup).GetEndTime),
	"expire_time":  timeField((*adminpb.Backup).GetExpireTime),
	"size_bytes": {
		of: func(b *adminpb.Backup) string { return sortable(b.GetSizeBytes()) },
		parse: func(literal string) (string, bool) {
			size, err := strconv.ParseInt(literal, 10, 64)
			return sortable(size), err == nil
		},
	},
}

func timeField(get func(*adminpb.Backup) *timestamppb.Timestamp) backupField {
	return backupField{
		of: func(b *adminpb.Backup) string { return sortable(get(b).AsTime().UnixMicro()) },
		parse: func(literal string) (string, bool) {
			parsed, err := time.Parse(time.RFC3339, strings.ToUpper(literal))
			return sortable(parsed.UnixMicro()), err == nil
		},
	}
}

func sortable(n int64) string { return string(binary.BigEndian.AppendUint64(nil, uint64(n)^1<<63)) }

func (a *tableAdmin) ListBackups(ctx context.Context, request *adminpb.ListBackupsRequest) (*adminpb.ListBackupsResponse, error) {
	if err := clusters.check(request.GetParent()); err != nil {
		return nil, err
	}
	matches, err := parseBackupFilter(request.GetFilter())
	if err != nil {
		return nil, err
	}
	key, err := parseBackupOrder(request.GetOrderBy())
	if err != nil {
		return nil, err
	}
	state, err := a.current(ctx)
	if err != nil {
		return nil, err
	}
	var listed []*adminpb.Backup
	for backup := range state.Backups(backups.listPrefix(request.GetParent())) {
		if described := describeBackup(backup); auth.Sees(ctx, backup.Info.Table) && matches(described) {
			listed = append(listed, described)
		}
	}
	slices.SortFunc(listed, func(a, b *adminpb.Backup) int { return strings.Compare(key(a), key(b)) })
	// This listing alone takes a negative page size to mean the default.
	paging := &adminpb.ListBackupsRequest{PageSize: max(request.GetPageSize(), 0), PageToken: request.GetPageToken()}
	found, next, err := page(paging, slices.Values(listed), key)
	return &adminpb.ListBackupsResponse{Backups: found, NextPageToken: next}, err
}

// parseBackupOrder returns a function that gives backups distinct keys, ascending in the order asked.
func parseBackupOrder(order string) (func(*adminpb.Backup) string, error) {
	if strings.TrimSpace(order) == "" {
		order = "start_time desc"
	}
	type term struct {
		field backupField
		// mask inverts the bytes of a field that descends.
		mask byte
	}
	var terms []term
	for text := range strings.SplitSeq(strings.ToLower(order)+",name", ",") {
		name, direction, _ := strings.Cut(strings.Join(strings.Fields(text), " "), " ")
		field, known := backupFields[name]
		mask, directed := map[string]byte{"": 0, "asc": 0, "desc": 0xff}[direction]
		if !known || !directed || len(terms) > len(backupFields) {
			return nil, invalid("cannot order backups by %.80q", strings.TrimSpace(text))
		}
		terms = append(terms, term{field, mask})
	}
	return func(backup *adminpb.Backup) string {
		var key []byte
		for _, term := range terms {
			for _, b := range []byte(term.field.of(backup) + "\x00") {
				key = append(key, b^term.mask)
			}
		}
		return string(key)
	}, nil
}
