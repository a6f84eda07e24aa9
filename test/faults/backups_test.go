package faults

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"cloud.google.com/go/bigtable/admin/apiv2/adminpb"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/spillway-db/spillway/internal/tools/launch"
)

const (
	backupParent = instance + "/clusters/spillway"
	// backupsHeld lets each backup outlast some merges and collections before it is restored.
	backupsHeld = 2
	backupCycle = "backup restored, compared and deleted"
)

// backups are those that have been begun and not yet deleted, oldest first.
type backups struct {
	// mu is held through each request.
	mu   sync.Mutex
	held []*backup
	made int
}

// backup must hold each row as it was at some time from began to ended.
type backup struct {
	tb           *table
	id           string
	began, ended int64
	// steps are what is left to do. Each is repeated until it succeeds.
	steps []turn
	// compared is the key up to which the restored table has been read.
	compared string
	// doubtful says that a try at making it may yet arrive, and make it again.
	doubtful bool
}

// backUp takes one step with a backup.
func (tb *table) backUp(ctx context.Context, node *launch.Node) error {
	all := &tb.backups
	all.mu.Lock()
	defer all.mu.Unlock()
	unmade := func(b *backup) bool { return b.ended == never }
	if len(all.held) < backupsHeld && !slices.ContainsFunc(all.held, unmade) {
		all.made++
		b := &backup{tb: tb, id: fmt.Sprint("backup", all.made), began: tb.now(), ended: never}
		b.steps = []turn{b.create, b.restore, b.compareLedger, b.compareRegisters, b.deleteTable, b.delete, b.confirmDeletion}
		all.held = append(all.held, b)
	}
	return all.advance(ctx, node, max(slices.IndexFunc(all.held, unmade), 0))
}

func (all *backups) advance(ctx context.Context, node *launch.Node, at int) error {
	b := all.held[at]
	if err := b.steps[0](ctx, node); err != nil {
		return err
	}
	if b.steps = b.steps[1:]; len(b.steps) == 0 {
		all.held = slices.Delete(all.held, at, at+1)
		b.tb.count(backupCycle)
	}
	return nil
}

// finishBackups restores, compares and deletes those that are still held. Their client must have stopped.
func (tb *table) finishBackups() {
	tb.t.Helper()
	for len(tb.backups.held) > 0 {
		tb.eventually(func() error { return tb.excuse(tb.backups.advance(tb.patience(), tb.anyNode(), 0)) })
	}
}

func (b *backup) name() string  { return backupParent + "/backups/" + b.id }
func (b *backup) table() string { return instance + "/tables/" + b.id }

func (b *backup) create(ctx context.Context, node *launch.Node) error {
	_, err := b.tb.tableAdmin(node).CreateBackup(ctx, &adminpb.CreateBackupRequest{
		Parent: backupParent, BackupId: b.id,
		Backup: &adminpb.Backup{SourceTable: b.tb.name, ExpireTime: timestamppb.New(time.Now().Add(30 * 24 * time.Hour))},
	})
	if b.doubtful {
		err = unless(codes.AlreadyExists, err)
	}
	if err != nil {
		b.doubtful = true
		return b.tb.blameClocks(codes.InvalidArgument, err)
	}
	b.ended = b.tb.now()
	return nil
}

func (b *backup) restore(ctx context.Context, node *launch.Node) error {
	_, err := b.tb.tableAdmin(node).RestoreTable(ctx, &adminpb.RestoreTableRequest{
		Parent: instance, TableId: b.id, Source: &adminpb.RestoreTableRequest_Backup{Backup: b.name()},
	})
	return unless(codes.AlreadyExists, err)
}

func (b *backup) compareLedger(ctx context.Context, node *launch.Node) error {
	seen, err := b.tb.look(ctx, node, b.table(), b.compared, "", false)
	seen.began, seen.ended, b.compared = b.began, b.ended, seen.end
	b.tb.judge(seen)
	return err
}

// compareRegisters enters the backup in the history, as a read of every register.
func (b *backup) compareRegisters(ctx context.Context, node *launch.Node) error {
	rows, err := b.tb.readRegisters(ctx, node, b.table())
	if err == nil {
		b.tb.history.addReads(rows, b.began, b.ended)
	}
	return err
}

func (b *backup) deleteTable(ctx context.Context, node *launch.Node) error {
	_, err := b.tb.tableAdmin(node).DeleteTable(ctx, &adminpb.DeleteTableRequest{Name: b.table()})
	return unless(codes.NotFound, err)
}

func (b *backup) delete(ctx context.Context, node *launch.Node) error {
	_, err := b.tb.tableAdmin(node).DeleteBackup(ctx, &adminpb.DeleteBackupRequest{Name: b.name()})
	return unless(codes.NotFound, err)
}

func (b *backup) confirmDeletion(ctx context.Context, node *launch.Node) error {
	_, err := b.tb.tableAdmin(node).GetBackup(ctx, &adminpb.GetBackupRequest{Name: b.name()})
	if status.Code(err) == codes.OK && !b.doubtful {
		b.tb.violate("%s is there after its deletion", b.id)
	}
	return unless(codes.NotFound, err)
}
