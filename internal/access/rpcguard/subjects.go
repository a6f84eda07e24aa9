package rpcguard

import (
	"context"
	"path"
	"strings"

	"cloud.google.com/go/bigtable/admin/apiv2/adminpb"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"

	"github.com/spillway-db/spillway/internal/access/auth"
	"github.com/spillway-db/spillway/internal/base/cell"
	"github.com/spillway-db/spillway/internal/base/wire"
)

// subject returns nil if all that a request is about lies within the caller's tables.
type subject func(c caller, request any) error

// caller is the holder of a token that is limited to tables.
type caller struct {
	ctx   context.Context
	grant *auth.Grant
	index Index
}

// about makes a subject for requests of one shape, which refuses all others.
func about[R any](judge func(caller, R) error) subject {
	return func(c caller, request any) error {
		typed, fits := request.(R)
		if !fits {
			return c.refuse("this request")
		}
		return judge(c, typed)
	}
}

type named interface{ GetName() string }

type rowsRequest interface {
	GetTableName() string
	GetAuthorizedViewName() string
}

var (
	// noTable is for requests that tell nothing about any table.
	noTable subject = func(caller, any) error { return nil }
	// listing is for handlers that leave out whatever fails auth.Sees.
	listing = noTable

	rows = about(func(c caller, r rowsRequest) error {
		view, viewed := r.(interface{ GetMaterializedViewName() string })
		if r.GetAuthorizedViewName() != "" || (viewed && view.GetMaterializedViewName() != "") {
			return c.refuse("views")
		}
		return c.table(r.GetTableName())
	})
	namedTable   = about(func(c caller, r named) error { return c.table(r.GetName()) })
	newTable     = about(func(c caller, r *adminpb.CreateTableRequest) error { return c.tableIn(r.GetParent(), r.GetTableId()) })
	updatedTable = about(func(c caller, r *adminpb.UpdateTableRequest) error { return c.table(r.GetTable().GetName()) })
	scannedTable = about(func(c caller, r *wire.ScanRequest) error { return c.tableID(cell.TableID(r.GetTable())) })
	tableField   = about(caller.tableField)

	namedBackup   = about(func(c caller, r named) error { return c.backup(r.GetName()) })
	newBackup     = about(func(c caller, r *adminpb.CreateBackupRequest) error { return c.table(r.GetBackup().GetSourceTable()) })
	copiedBackup  = about(func(c caller, r *adminpb.CopyBackupRequest) error { return c.backup(r.GetSourceBackup()) })
	updatedBackup = about(func(c caller, r *adminpb.UpdateBackupRequest) error { return c.backup(r.GetBackup().GetName()) })
	restoredTable = about(func(c caller, r *adminpb.RestoreTableRequest) error {
		if err := c.tableIn(r.GetParent(), r.GetTableId()); err != nil {
			return err
		}
		return c.backup(r.GetBackup())
	})
	operation = about(func(c caller, r named) error { return c.operation(r.GetName()) })
)

func (c caller) refuse(what string) error {
	return status.Errorf(codes.PermissionDenied, "token %s is limited to named tables, which do not include %s", c.grant.Name, what)
}

func (c caller) table(name string) error {
	if !c.grant.Covers(name) {
		return status.Errorf(codes.PermissionDenied, "token %s is not for table %.300q", c.grant.Name, name)
	}
	return nil
}

func (c caller) tableIn(instance, id string) error { return c.table(instance + "/tables/" + id) }

// tableField judges a request whose field "table" may hold a bare id. Where the token names the table
// in full, so does the request from here on, and the handler cannot find another table of that id.
func (c caller) tableField(request proto.Message) error {
	message := request.ProtoReflect()
	field := message.Descriptor().Fields().ByName("table")
	if field == nil || field.Kind() != protoreflect.StringKind || field.IsList() {
		return c.refuse("this request")
	}
	name := c.grant.Qualify(message.Get(field).String())
	message.Set(field, protoreflect.ValueOfString(name))
	return c.table(name)
}

// tableID refuses an id that no table has yet, since the handler would wait for one.
func (c caller) tableID(id cell.TableID) error {
	table := c.index.State().Table(id)
	if table == nil {
		if err := c.index.Sync(c.ctx); err != nil {
			return err
		}
		table = c.index.State().Table(id)
	}
	switch {
	case table == nil:
		return status.Error(codes.NotFound, "the table has been deleted")
	case !c.grant.Covers(table.Name):
		return c.refuse("the one to be scanned")
	default:
		return nil
	}
}

// backup judges a backup by the table that it was made from.
func (c caller) backup(name string) error {
	if err := c.index.Sync(c.ctx); err != nil {
		return err
	}
	switch backup := c.index.State().Backup(name); {
	case backup == nil:
		return status.Errorf(codes.NotFound, "backup %.300q does not exist", name)
	case !c.grant.Covers(backup.Info.Table):
		return c.refuse("the source of backup " + name)
	default:
		return nil
	}
}

// operation judges a name of the form operations/RESOURCE/ID by its resource.
func (c caller) operation(name string) error {
	parent, _ := path.Split(strings.TrimPrefix(name, "operations/"))
	resource := strings.TrimSuffix(parent, "/")
	switch collection, _ := path.Split(resource); {
	case strings.HasSuffix(collection, "/tables/"):
		return c.table(resource)
	case strings.HasSuffix(collection, "/backups/"):
		return c.backup(resource)
	default:
		return c.refuse("the subject of this operation")
	}
}
