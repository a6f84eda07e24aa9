package rpcguard_test

import (
	"fmt"
	"regexp"
	"strings"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/spillway-db/spillway/internal/access/auth"
	"github.com/spillway-db/spillway/internal/access/rpcguard"
	"github.com/spillway-db/spillway/internal/testing/nodetest"
)

// served asks a node which methods its client port has.
func served(t *testing.T, conn *grpc.ClientConn) (methods []string) {
	listing := expect(t, conn, codes.OK, "/grpc.reflection.v1.ServerReflection/ServerReflectionInfo", `list_services: "*"`)
	for _, match := range regexp.MustCompile(`name:\s+"(.+)"`).FindAllStringSubmatch(listing, -1) {
		service := describe(t, match[1]).(protoreflect.ServiceDescriptor).Methods()
		for i := range service.Len() {
			methods = append(methods, fmt.Sprintf("/%s/%s", match[1], service.Get(i).Name()))
		}
	}
	return methods
}

func TestEveryMethodOfTheClientPortHasARule(t *testing.T) {
	t.Parallel()
	conn := nodetest.Dial(t, nodetest.Start(t, 1).Nodes[0].ListenAddress())
	methods := served(t, conn)
	for _, method := range methods {
		switch listed, unsupported := rpcguard.Rule(method); {
		case !listed:
			t.Errorf("%s is served, and must be added to rules.go", method)
		case unsupported:
			if _, err := call(t, conn, method, ""); status.Code(err) != codes.Unimplemented {
				t.Errorf("%s has been implemented, and needs a scope in rules.go: %v", method, err)
			}
		}
	}
	if len(methods) != rpcguard.Listed() {
		t.Errorf("%d methods are served, and %d have rules", len(methods), rpcguard.Listed())
	}
}

const (
	data      = "/google.bigtable.v2.Bigtable/"
	tables    = "/google.bigtable.admin.v2.BigtableTableAdmin/"
	instances = "/google.bigtable.admin.v2.BigtableInstanceAdmin/"
	longRun   = "/google.longrunning.Operations/"
	operator  = "/spillway.wire.Admin/"
	scans     = "/spillway.wire.Scans/"

	setCell = `mutations {set_cell {family_name: "f" value: "v"}}`
)

// A request is about the table $T, its backup $B, or the federation. One that the guard lets through
// succeeds, in this order.
var requests = []struct {
	scope        auth.Scope
	method, text string
}{
	{auth.Admin, tables + "CreateTable", `parent: "$I" table_id: "$t" table {column_families {key: "f" value {}}}`},
	{0, tables + "GetTable", `name: "$T"`},
	{0, tables + "GenerateConsistencyToken", `name: "$T"`},
	{auth.Admin, tables + "UpdateTable", `table {name: "$T"} update_mask {paths: "deletion_protection"}`},
	{auth.Admin, tables + "ModifyColumnFamilies", `name: "$T" modifications {id: "g" create {}}`},
	{auth.Write, data + "MutateRow", `table_name: "$T" row_key: "r" ` + setCell},
	{auth.Write, data + "MutateRows", `table_name: "$T" entries {row_key: "r" ` + setCell + `}`},
	{auth.Read | auth.Write, data + "CheckAndMutateRow", `table_name: "$T" row_key: "r" true_` + setCell},
	{auth.Read | auth.Write, data + "ReadModifyWriteRow", `table_name: "$T" row_key: "r" rules {family_name: "f" append_value: "v"}`},
	{auth.Read, data + "ReadRows", `table_name: "$T"`},
	{auth.Read, data + "SampleRowKeys", `table_name: "$T"`},
	{0, scans + "Locate", `table: "$T"`},
	{auth.Read, scans + "Scan", `table: $N rows {} relay: true`},
	{0, operator + "FindTable", `table: "$T"`},
	{auth.Read, operator + "Partitions", `table: "$T"`},
	{auth.Read, operator + "Explain", `table: "$T"`},
	{auth.Admin, operator + "FlushTable", `table: "$T"`},
	{auth.Admin, operator + "Compact", `table: "$T"`},
	{auth.Admin, operator + "FindDamage", `table: "$T"`},
	{auth.Admin, operator + "Repair", `table: "$T"`},
	{auth.Admin, tables + "CreateBackup", `parent: "$C" backup_id: "b$t" backup {source_table: "$T" expire_time {seconds: $E}}`},
	{auth.Read, tables + "GetBackup", `name: "$B"`},
	{auth.Admin, tables + "UpdateBackup", `backup {name: "$B" expire_time {seconds: $E}} update_mask {paths: "expire_time"}`},
	{auth.Admin, tables + "CopyBackup", `parent: "$C" backup_id: "copy$t" source_backup: "$B" expire_time {seconds: $E}`},
	{auth.Read, longRun + "GetOperation", `name: "operations/$B/create-1-2"`},
	{auth.Read, longRun + "WaitOperation", `name: "operations/$T/update-1-2"`},
	{auth.Admin, tables + "DropRowRange", `name: "$T" row_key_prefix: "x"`},
	{auth.Admin, tables + "DeleteTable", `name: "$T"`},
	{auth.Admin, tables + "RestoreTable", `parent: "$I" table_id: "$t" backup: "$B"`},
	{auth.Admin, tables + "DeleteBackup", `name: "$C/backups/copy$t"`},

	{auth.Read, operator + "Status", ``},
	{auth.Read, operator + "Tasks", ``},
	{auth.Read, scans + "ListScans", ``},
	{auth.Read, instances + "ListInstances", `parent: "projects/p"`},
	{auth.Admin, scans + "CancelScan", `id: 7`},
	{auth.Admin, operator + "Check", ``},
	{auth.Admin, operator + "PauseBalancer", ``},
}

func (l *locked) fill(text, id string) string {
	const instance = "projects/p/instances/i"
	return strings.NewReplacer("$I", instance, "$C", instance+"/clusters/c", "$B", instance+"/clusters/c/backups/b"+id,
		"$T", nodetest.TableName(id), "$t", id, "$N", fmt.Sprint(l.State().LastTable), "$E", fmt.Sprint(time.Now().Add(24*time.Hour).Unix()),
	).Replace(text)
}

func TestTokensAllowTheirScopesAndTablesAlone(t *testing.T) {
	t.Parallel()
	l := startLocked(t, 1, auth.Grant{Name: "read", Scope: auth.Read}, auth.Grant{Name: "write", Scope: auth.Write},
		auth.Grant{Name: "both", Scope: auth.Read | auth.Write},
		auth.Grant{Name: "tenant", Scope: auth.Admin, Tables: []string{nodetest.TableName("ours"), "spare"}})
	l.tokens["forged"] = "spillway.admin." + strings.Repeat("A", 26)
	root, tenant := l.as(t, "admin").Conn, l.as(t, "tenant").Conn
	scoped := map[auth.Scope]*grpc.ClientConn{auth.Read: l.as(t, "read").Conn, auth.Write: l.as(t, "write").Conn, auth.Read | auth.Write: l.as(t, "both").Conn}

	for _, stranger := range []*grpc.ClientConn{l.as(t, "").Conn, l.as(t, "forged").Conn} {
		for _, method := range served(t, root) {
			expect(t, stranger, codes.Unauthenticated, method, "")
		}
	}
	if err := root.Invoke(t.Context(), operator+"Unlisted", &emptypb.Empty{}, &emptypb.Empty{}); status.Code(err) != codes.PermissionDenied {
		t.Errorf("a method without a rule: %v", err)
	}
	for _, r := range requests {
		text := l.fill(r.text, "theirs")
		expect(t, tenant, codes.PermissionDenied, r.method, text)
		for scope, conn := range scoped {
			expect(t, conn, map[bool]codes.Code{true: codes.OK, false: codes.PermissionDenied}[scope&r.scope == r.scope], r.method, text)
		}
		expect(t, root, codes.OK, r.method, text)
	}
	for _, r := range requests {
		if strings.Contains(r.text, "$") {
			expect(t, tenant, codes.OK, r.method, l.fill(r.text, "ours"))
		}
	}

	expect(t, tenant, codes.PermissionDenied, tables+"RestoreTable", l.fill(`parent: "$I" table_id: "spare" backup: "$B"`, "theirs"))
	expect(t, tenant, codes.PermissionDenied, tables+"RestoreTable", l.fill(`parent: "$I" table_id: "other" backup: "$B"`, "ours"))
	expect(t, tenant, codes.NotFound, scans+"Scan", `table: 999 rows {}`)
	// A bare id that another instance also has leads to the token's own table.
	expect(t, root, codes.OK, tables+"CreateTable", `parent: "projects/theirs/instances/i" table_id: "ours" table {}`)
	for method, text := range map[string]string{
		tables + "ListTables": `parent: "$I" page_size: 1`, tables + "ListBackups": `parent: "$I/clusters/-"`, operator + "FindTable": `table: "ours"`,
	} {
		if got := expect(t, tenant, codes.OK, method, l.fill(text, "")); !strings.Contains(got, "ours") || strings.Contains(got, "theirs") || strings.Contains(got, "page_token") {
			t.Errorf("%s shows a limited token: %s", method, got)
		}
	}
	expect(t, tenant, codes.OK, data+"PingAndWarm", l.fill(`name: "$I"`, ""))
}
