package bigtableapi

import (
	"context"
	"fmt"
	"regexp"
	"strconv"
	"time"

	"cloud.google.com/go/bigtable/admin/apiv2/adminpb"
	"cloud.google.com/go/longrunning/autogen/longrunningpb"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/anypb"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/spillway-db/spillway/metadata"
)

// operationID is all there is to a long-running operation. Each is done by the time its call
// returns, so nothing is stored: any node describes one again from its name and its resource.
type operationID struct {
	resource       string
	verb           string
	started, ended time.Time
}

const (
	createOperation  = "create"
	updateOperation  = "update"
	restoreOperation = "restore"
)

var operationPattern = regexp.MustCompile(`^operations/(.+)/(create|update|restore)-(\d{1,18})-(\d{1,18})$`)

func (id operationID) name() string {
	return fmt.Sprintf("operations/%s/%s-%d-%d", id.resource, id.verb, id.started.UnixMicro(), id.ended.UnixMicro())
}

func parseOperation(name string) (operationID, bool) {
	parts := operationPattern.FindStringSubmatch(name)
	if parts == nil {
		return operationID{}, false
	}
	started, startErr := strconv.ParseInt(parts[3], 10, 64)
	ended, endErr := strconv.ParseInt(parts[4], 10, 64)
	return operationID{parts[1], parts[2], time.UnixMicro(started), time.UnixMicro(ended)}, startErr == nil && endErr == nil
}

func (id operationID) progress() *adminpb.OperationProgress {
	return &adminpb.OperationProgress{ProgressPercent: 100, StartTime: timestamp(id.started), EndTime: timestamp(id.ended)}
}

// timestamp converts a time to the microseconds that Bigtable works in, and the zero time to none.
func timestamp(t time.Time) *timestamppb.Timestamp {
	if t.IsZero() {
		return nil
	}
	return timestamppb.New(t.Truncate(time.Microsecond))
}

func (b *backend) doneOperation(id operationID, details, response proto.Message) (*longrunningpb.Operation, error) {
	packedDetails, err := anypb.New(details)
	if err != nil {
		return nil, b.status(err)
	}
	packedResponse, err := anypb.New(response)
	if err != nil {
		return nil, b.status(err)
	}
	return &longrunningpb.Operation{
		Name: id.name(), Metadata: packedDetails, Done: true, Result: &longrunningpb.Operation_Response{Response: packedResponse},
	}, nil
}

func (b *backend) tableOperation(id operationID, table *metadata.Table) (*longrunningpb.Operation, error) {
	described, err := b.describeTable(table, adminpb.Table_SCHEMA_VIEW)
	if err != nil {
		return nil, err
	}
	if id.verb == updateOperation {
		return b.doneOperation(id, &adminpb.UpdateTableMetadata{Name: table.Name, StartTime: timestamp(id.started), EndTime: timestamp(id.ended)}, described)
	}
	return b.doneOperation(id, &adminpb.RestoreTableMetadata{
		Name: table.Name, SourceType: adminpb.RestoreSourceType_BACKUP, Progress: id.progress(),
		SourceInfo: &adminpb.RestoreTableMetadata_BackupInfo{BackupInfo: described.GetRestoreInfo().GetBackupInfo()},
	}, described)
}

func (b *backend) backupOperation(id operationID, backup *metadata.Backup) (*longrunningpb.Operation, error) {
	info := backup.Info
	if info.Original == "" {
		return b.doneOperation(id, &adminpb.CreateBackupMetadata{
			Name: info.Name, SourceTable: info.Table, StartTime: timestamp(id.started), EndTime: timestamp(id.ended),
		}, describeBackup(backup))
	}
	original := info
	original.Name, original.Original = info.Original, ""
	return b.doneOperation(id, &adminpb.CopyBackupMetadata{
		Name: info.Name, SourceBackupInfo: describeBackupInfo(original), Progress: id.progress(),
	}, describeBackup(backup))
}

func (b *backend) profileOperation(id operationID, profile *metadata.Profile) (*longrunningpb.Operation, error) {
	described, err := describeProfile(id.resource, profile)
	if err != nil {
		return nil, b.status(err)
	}
	return b.doneOperation(id, &adminpb.UpdateAppProfileMetadata{}, described)
}

// operation describes an operation from the state of its resource.
func (b *backend) operation(state *metadata.State, id operationID) (*longrunningpb.Operation, error) {
	if table := state.TableNamed(id.resource); table != nil && (id.verb == updateOperation || (id.verb == restoreOperation && table.Restored != nil)) {
		return b.tableOperation(id, table)
	}
	if backup := state.Backup(id.resource); backup != nil && id.verb == createOperation {
		return b.backupOperation(id, backup)
	}
	if profile := state.Profile(id.resource); profile != nil && id.verb == updateOperation {
		return b.profileOperation(id, profile)
	}
	return nil, status.Errorf(codes.NotFound, "%.300q, the subject of the operation, no longer exists", id.resource)
}

// operationsServer is the google.longrunning.Operations service.
type operationsServer struct {
	longrunningpb.UnimplementedOperationsServer
	*backend
}

func (s *operationsServer) GetOperation(ctx context.Context, request *longrunningpb.GetOperationRequest) (*longrunningpb.Operation, error) {
	id, ok := parseOperation(request.GetName())
	if !ok {
		return nil, status.Errorf(codes.NotFound, "operation %.300q does not exist", request.GetName())
	}
	state, err := s.current(ctx)
	if err != nil {
		return nil, err
	}
	return s.operation(state, id)
}

func (s *operationsServer) WaitOperation(ctx context.Context, request *longrunningpb.WaitOperationRequest) (*longrunningpb.Operation, error) {
	return s.GetOperation(ctx, &longrunningpb.GetOperationRequest{Name: request.GetName()})
}
