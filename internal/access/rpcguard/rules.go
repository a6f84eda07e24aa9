package rpcguard

import "github.com/spillway-db/spillway/internal/access/auth"

// rule is what a method asks of its caller's token.
type rule struct {
	// scope is zero if any will do.
	scope auth.Scope
	// subject judges the request of a token that is limited to tables. If it is nil, the method is
	// about the whole federation, and such a token is refused.
	subject subject
	// unsupported methods never reach their handlers. Clients that probe for them expect UNIMPLEMENTED.
	unsupported bool
}

const (
	anyScope  auth.Scope = 0
	read                 = auth.Read
	write                = auth.Write
	readWrite            = auth.Read | auth.Write
	admin                = auth.Admin
)

func need(scope auth.Scope, about subject) rule { return rule{scope: scope, subject: about} }

var (
	federation  subject
	unsupported = rule{unsupported: true}
)

// rules lists every method of the client port, by service. One that is missing is refused.
var rules = map[string]map[string]rule{
	"google.bigtable.v2.Bigtable": {
		"ReadRows":           need(read, rows),
		"SampleRowKeys":      need(read, rows),
		"MutateRow":          need(write, rows),
		"MutateRows":         need(write, rows),
		"CheckAndMutateRow":  need(readWrite, rows),
		"ReadModifyWriteRow": need(readWrite, rows),
		"PingAndWarm":        need(anyScope, noTable),

		"ExecuteQuery": unsupported, "PrepareQuery": unsupported, "GetClientConfiguration": unsupported,
		"GenerateInitialChangeStreamPartitions": unsupported, "ReadChangeStream": unsupported,
		"OpenTable": unsupported, "OpenAuthorizedView": unsupported, "OpenMaterializedView": unsupported,
	},
	"google.bigtable.admin.v2.BigtableTableAdmin": {
		"ListTables":               need(anyScope, listing),
		"GetTable":                 need(anyScope, namedTable),
		"GenerateConsistencyToken": need(anyScope, namedTable),
		"CheckConsistency":         need(anyScope, namedTable),
		"CreateTable":              need(admin, newTable),
		"UpdateTable":              need(admin, updatedTable),
		"ModifyColumnFamilies":     need(admin, namedTable),
		"DropRowRange":             need(admin, namedTable),
		"DeleteTable":              need(admin, namedTable),
		"ListBackups":              need(read, listing),
		"GetBackup":                need(read, namedBackup),
		"CreateBackup":             need(admin, newBackup),
		"CopyBackup":               need(admin, copiedBackup),
		"UpdateBackup":             need(admin, updatedBackup),
		"DeleteBackup":             need(admin, namedBackup),
		"RestoreTable":             need(admin, restoredTable),

		"UndeleteTable": unsupported, "GetIamPolicy": unsupported, "SetIamPolicy": unsupported, "TestIamPermissions": unsupported,
		"SnapshotTable": unsupported, "GetSnapshot": unsupported, "ListSnapshots": unsupported, "DeleteSnapshot": unsupported,
		"CreateTableFromSnapshot": unsupported, "CreateAuthorizedView": unsupported, "GetAuthorizedView": unsupported,
		"ListAuthorizedViews": unsupported, "UpdateAuthorizedView": unsupported, "DeleteAuthorizedView": unsupported,
		"CreateSchemaBundle": unsupported, "GetSchemaBundle": unsupported, "ListSchemaBundles": unsupported,
		"UpdateSchemaBundle": unsupported, "DeleteSchemaBundle": unsupported,
	},
	"google.bigtable.admin.v2.BigtableInstanceAdmin": {
		"GetInstance":      need(anyScope, noTable),
		"GetCluster":       need(anyScope, noTable),
		"GetAppProfile":    need(anyScope, noTable),
		"ListInstances":    need(read, federation),
		"ListClusters":     need(read, federation),
		"ListAppProfiles":  need(read, federation),
		"CreateAppProfile": need(admin, federation),
		"UpdateAppProfile": need(admin, federation),
		"DeleteAppProfile": need(admin, federation),

		"CreateInstance": unsupported, "UpdateInstance": unsupported, "PartialUpdateInstance": unsupported, "DeleteInstance": unsupported,
		"CreateCluster": unsupported, "UpdateCluster": unsupported, "PartialUpdateCluster": unsupported, "DeleteCluster": unsupported,
		"GetIamPolicy": unsupported, "SetIamPolicy": unsupported, "TestIamPermissions": unsupported, "ListHotTablets": unsupported,
		"CreateLogicalView": unsupported, "GetLogicalView": unsupported, "ListLogicalViews": unsupported,
		"UpdateLogicalView": unsupported, "DeleteLogicalView": unsupported,
		"CreateMaterializedView": unsupported, "GetMaterializedView": unsupported, "ListMaterializedViews": unsupported,
		"UpdateMaterializedView": unsupported, "DeleteMaterializedView": unsupported,
		"GetMemoryLayer": unsupported, "ListMemoryLayers": unsupported, "UpdateMemoryLayer": unsupported,
	},
	"google.longrunning.Operations": {
		"GetOperation":  need(read, operation),
		"WaitOperation": need(read, operation),

		"ListOperations": unsupported, "CancelOperation": unsupported, "DeleteOperation": unsupported,
	},
	"spillway.wire.Scans": {
		"Identify":   need(anyScope, noTable),
		"Locate":     need(anyScope, tableField),
		"Scan":       need(read, scannedTable),
		"ListScans":  need(read, federation),
		"CancelScan": need(admin, federation),
	},
	"spillway.wire.Admin": {
		"FindTable":     need(anyScope, tableField),
		"Partitions":    need(read, tableField),
		"Explain":       need(read, tableField),
		"Status":        need(read, federation),
		"Tasks":         need(read, federation),
		"FlushTable":    need(admin, tableField),
		"Compact":       need(admin, tableField),
		"FindDamage":    need(admin, tableField),
		"Repair":        need(admin, tableField),
		"Split":         need(admin, tableField),
		"Join":          need(admin, tableField),
		"Move":          need(admin, federation),
		"Check":         need(admin, federation),
		"SetStanding":   need(admin, federation),
		"PauseBalancer": need(admin, federation),
		"ExportBackup":  need(admin, federation),
		"ImportBackup":  need(admin, federation),
	},
	"spillway.wire.Upgrades": {
		"UpgradeStatus": need(read, federation),
		"FinishUpgrade": need(admin, federation),
	},
	"grpc.health.v1.Health": {
		"Check": need(anyScope, noTable), "List": need(anyScope, noTable), "Watch": need(anyScope, noTable),
	},
	"grpc.reflection.v1.ServerReflection":      {"ServerReflectionInfo": need(anyScope, noTable)},
	"grpc.reflection.v1alpha.ServerReflection": {"ServerReflectionInfo": need(anyScope, noTable)},
}

// byMethod is rules, keyed by the names that gRPC gives methods.
var byMethod = func() map[string]rule {
	flat := make(map[string]rule)
	for service, methods := range rules {
		for method, rule := range methods {
			flat["/"+service+"/"+method] = rule
		}
	}
	return flat
}()
