package bigtableapi

import (
	"context"
	"time"

	"cloud.google.com/go/bigtable/admin/apiv2/adminpb"
	"cloud.google.com/go/longrunning/autogen/longrunningpb"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/emptypb"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/spillway-db/spillway/metadata"
)

const (
	day = 24 * time.Hour

	// MinBackupLife and MaxBackupLife bound how long any backup is kept.
	MinBackupLife = 6 * time.Hour
	MaxBackupLife = 90 * day
	maxCopyLife   = 30 * day
	minHotLife    = day
	// clockSlack forgives a client that asks for exactly a limit, by its own clock, a moment ago.
	clockSlack = time.Minute
)

func (a *tableAdmin) CreateBackup(ctx context.Context, request *adminpb.CreateBackupRequest) (*longrunningpb.Operation, error) {
	started, spec := time.Now(), request.GetBackup()
	name, err := backups.name(clusters, request.GetParent(), request.GetBackupId())
	if err != nil {
		return nil, err
	}
	retention := metadata.Retention{Hot: spec.GetBackupType() == adminpb.Backup_HOT}
	if retention.Expires, err = parseExpiry(spec.GetExpireTime(), started, MaxBackupLife); err != nil {
		return nil, err
	}
	if retention.HotUntil, err = parseHotUntil(spec.GetHotToStandardTime(), started, retention.Hot); err != nil {
		return nil, err
	}
	table, err := a.currentTable(ctx, spec.GetSourceTable())
	switch {
	case err != nil:
		return nil, err
	case instanceOf(table.Name) != instanceOf(name):
		return nil, invalid("table %s is not in the same instance as backup %s", table.Name, name)
	case a.Index.State().Backup(name) != nil:
		return nil, status.Errorf(codes.AlreadyExists, "backup %s already exists", name)
	}
	if err := a.Router.Flush(ctx, table); err != nil {
		return nil, a.status(err)
	}
	command := metadata.Command{CreateBackup: &metadata.CreateBackup{Name: name, Table: table.ID, Started: started, Retention: retention}}
	if _, err := a.Index.Propose(ctx, command); err != nil {
		return nil, a.status(err)
	}
	return a.operation(a.Index.State(), operationID{name, createOperation, started, time.Now()})
}

func parseExpiry(requested *timestamppb.Timestamp, created time.Time, maxLife time.Duration) (time.Time, error) {
	expires := requested.AsTime().Truncate(time.Microsecond)
	if life := expires.Sub(created); !requested.IsValid() || life < MinBackupLife-clockSlack || life > maxLife+clockSlack {
		return time.Time{}, invalid("the backup needs an expire_time from %d hours to %d days after its creation", MinBackupLife/time.Hour, maxLife/day)
	}
	return expires, nil
}

func parseHotUntil(requested *timestamppb.Timestamp, created time.Time, hot bool) (time.Time, error) {
	switch {
	case requested == nil:
		return time.Time{}, nil
	case !hot:
		return time.Time{}, invalid("only a hot backup has a hot_to_standard_time")
	case !requested.IsValid() || requested.AsTime().Sub(created) < minHotLife-clockSlack:
		return time.Time{}, invalid("hot_to_standard_time must be at least %d hours after the backup's creation", minHotLife/time.Hour)
	default:
		return requested.AsTime(), nil
	}
}

func (a *tableAdmin) CopyBackup(ctx context.Context, request *adminpb.CopyBackupRequest) (*longrunningpb.Operation, error) {
	started := time.Now()
	name, err := backups.name(clusters, request.GetParent(), request.GetBackupId())
	if err != nil {
		return nil, err
	}
	if err := backups.check(request.GetSourceBackup()); err != nil {
		return nil, err
	}
	expires, err := parseExpiry(request.GetExpireTime(), started, maxCopyLife)
	if err != nil {
		return nil, err
	}
	command := metadata.Command{CopyBackup: &metadata.CopyBackup{Name: name, Original: request.GetSourceBackup(), Expires: expires}}
	if _, err := a.Index.Propose(ctx, command); err != nil {
		return nil, a.status(err)
	}
	return a.operation(a.Index.State(), operationID{name, createOperation, started, time.Now()})
}

func (a *tableAdmin) GetBackup(ctx context.Context, request *adminpb.GetBackupRequest) (*adminpb.Backup, error) {
	backup, err := findCurrent(ctx, a.backend, backups, request.GetName(), (*metadata.State).Backup)
	if err != nil {
		return nil, err
	}
	return describeBackup(backup), nil
}

func (a *tableAdmin) UpdateBackup(ctx context.Context, request *adminpb.UpdateBackupRequest) (*adminpb.Backup, error) {
	spec, paths := request.GetBackup(), request.GetUpdateMask().GetPaths()
	if len(paths) == 0 {
		return nil, invalid("the update mask is empty")
	}
	current, err := findCurrent(ctx, a.backend, backups, spec.GetName(), (*metadata.State).Backup)
	if err != nil {
		return nil, err
	}
	backup, maxLife := *current, MaxBackupLife
	if backup.Info.Original != "" {
		maxLife = maxCopyLife
	}
	for _, path := range paths {
		switch path {
		case "expire_time":
			backup.Retention.Expires, err = parseExpiry(spec.GetExpireTime(), backup.Created, maxLife)
		case "hot_to_standard_time":
			backup.Retention.HotUntil, err = parseHotUntil(spec.GetHotToStandardTime(), backup.Created, backup.Retention.Hot)
		default:
			err = invalid("backup field %.80q cannot be updated", path)
		}
		if err != nil {
			return nil, err
		}
	}
	command := metadata.Command{UpdateBackup: &metadata.UpdateBackup{Name: spec.GetName(), Before: current.Retention, Retention: backup.Retention}}
	if _, err := a.Index.Propose(ctx, command); err != nil {
		return nil, a.status(err)
	}
	return describeBackup(&backup), nil
}

func (a *tableAdmin) DeleteBackup(ctx context.Context, request *adminpb.DeleteBackupRequest) (*emptypb.Empty, error) {
	return a.remove(ctx, backups, request.GetName(), metadata.Command{DeleteBackup: &metadata.DeleteBackup{Name: request.GetName()}})
}

func (a *tableAdmin) RestoreTable(ctx context.Context, request *adminpb.RestoreTableRequest) (*longrunningpb.Operation, error) {
	started, source := time.Now(), request.GetBackup()
	name, err := tables.name(instances, request.GetParent(), request.GetTableId())
	if err != nil {
		return nil, err
	}
	_, err = a.amend(ctx, func(state *metadata.State) (metadata.Command, error) {
		backup := state.Backup(source)
		if backup == nil {
			return metadata.Command{}, backups.missing(source)
		}
		owners, err := a.Router.Place(ctx, len(backup.Pieces))
		return metadata.Command{RestoreTable: &metadata.RestoreTable{Name: name, Backup: source, Owners: owners}}, err
	})
	if err != nil {
		return nil, err
	}
	return a.operation(a.Index.State(), operationID{name, restoreOperation, started, time.Now()})
}

func describeBackup(backup *metadata.Backup) *adminpb.Backup {
	info, retention := backup.Info, backup.Retention
	described := &adminpb.Backup{
		Name: info.Name, SourceTable: info.Table, SourceBackup: info.Original,
		StartTime: timestamp(info.Started), EndTime: timestamp(info.Ended), ExpireTime: timestamp(retention.Expires),
		SizeBytes: backup.Bytes(), State: adminpb.Backup_READY,
		BackupType: adminpb.Backup_STANDARD, HotToStandardTime: timestamp(retention.HotUntil),
		// Spillway does not encrypt, but Google's Go client panics if this is left out.
		EncryptionInfo: &adminpb.EncryptionInfo{},
	}
	if retention.Hot && (retention.HotUntil.IsZero() || time.Now().Before(retention.HotUntil)) {
		described.BackupType = adminpb.Backup_HOT
	}
	return described
}

func describeBackupInfo(info metadata.BackupInfo) *adminpb.BackupInfo {
	return &adminpb.BackupInfo{
		Backup: info.Name, SourceTable: info.Table, SourceBackup: info.Original,
		StartTime: timestamp(info.Started), EndTime: timestamp(info.Ended),
	}
}
