package admin

import (
	"context"
	"path"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/spillway-db/spillway/internal/api/backupcopy"
	"github.com/spillway-db/spillway/internal/base/wire"
	"github.com/spillway-db/spillway/internal/cluster/metaindex"
	"github.com/spillway-db/spillway/metadata"
)

// ExportBackup has the node copy a backup to a location. Its progress is in bytes.
func (c *Client) ExportBackup(ctx context.Context, backup, location string, progress func(done, total int64)) (backupcopy.Copied, error) {
	stream, err := c.rpc.ExportBackup(ctx, &wire.ExportBackupRequest{Backup: backup, Location: location})
	return await[backupcopy.Copied](stream, err, progress)
}

// ImportBackup has the node add the backup that was exported to a location. Its progress is in bytes.
func (c *Client) ImportBackup(ctx context.Context, location, name string, keep time.Duration, progress func(done, total int64)) (backupcopy.Copied, error) {
	stream, err := c.rpc.ImportBackup(ctx, &wire.ImportBackupRequest{Location: location, Name: name, KeepNanos: int64(keep)})
	return await[backupcopy.Copied](stream, err, progress)
}

func (s server) ExportBackup(request *wire.ExportBackupRequest, stream reportSender) error {
	ctx := stream.Context()
	if err := s.admin.Index.Sync(ctx); err != nil {
		return err
	}
	backup, err := findBackup(s.admin.Index.State(), request.GetBackup())
	if err != nil {
		return err
	}
	copied, err := backupcopy.Export(ctx, backup, s.admin.Segments, request.GetLocation(), s.admin.Health, backupcopy.Progress(progressTo(stream)))
	if err != nil && s.admin.Index.State().Backup(backup.Info.Name) == nil {
		return status.Errorf(codes.NotFound, "backup %s was deleted or expired during the export", backup.Info.Name)
	} else if err != nil {
		return err
	}
	return send(stream, copied, false)
}

func (s server) ImportBackup(request *wire.ImportBackupRequest, stream reportSender) error {
	ctx := stream.Context()
	if err := s.admin.Index.Sync(ctx); err != nil {
		return err
	}
	importer := backupcopy.Importer{Node: s.admin.Router.Node, Index: s.admin.Index, Segments: s.admin.Segments, Health: s.admin.Health}
	copied, err := importer.Import(ctx, request.GetLocation(), request.GetName(), time.Duration(request.GetKeepNanos()), backupcopy.Progress(progressTo(stream)))
	if err != nil {
		return metaindex.RefusalStatus(err)
	}
	return send(stream, copied, false)
}

// findBackup takes a whole resource name, or a bare id that no other backup has.
func findBackup(state *metadata.State, name string) (found *metadata.Backup, err error) {
	for backup := range state.Backups("") {
		if backup.Info.Name != name && path.Base(backup.Info.Name) != name {
			continue
		}
		if found != nil {
			return nil, status.Errorf(codes.InvalidArgument, "backup %q could be %s or %s; give the whole name", name, found.Info.Name, backup.Info.Name)
		}
		found = backup
	}
	if found == nil {
		return nil, status.Errorf(codes.NotFound, "backup %.300q does not exist", name)
	}
	return found, nil
}
