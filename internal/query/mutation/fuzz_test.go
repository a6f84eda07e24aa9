package mutation

import (
	"errors"
	"testing"
	"time"

	"cloud.google.com/go/bigtable/apiv2/bigtablepb"

	"github.com/spillway-db/spillway/internal/testing/readtest"
	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/partition"
)

func FuzzProgram(f *testing.F) {
	table, row := readtest.Table, []byte("row")
	family := table.Families[0]
	writes := []*bigtablepb.Mutation{{Mutation: &bigtablepb.Mutation_SetCell_{SetCell: &bigtablepb.Mutation_SetCell{FamilyName: family.Name, Value: row}}}}
	mutate, mutateErr := MutateProgram(table, row, writes, &bigtablepb.Idempotency{Token: []byte("a token of some length")})
	condition, conditionErr := ConditionProgram(table, &bigtablepb.CheckAndMutateRowRequest{
		RowKey: row, PredicateFilter: readtest.Chain(readtest.Value("v.*"), readtest.Versions(1)), TrueMutations: writes,
	})
	modify, modifyErr := ModifyProgram(table, &bigtablepb.ReadModifyWriteRowRequest{RowKey: row, Rules: []*bigtablepb.ReadModifyWriteRule{{
		FamilyName: family.Name, Rule: &bigtablepb.ReadModifyWriteRule_AppendValue{AppendValue: row},
	}}})
	testutil.Must(f, errors.Join(mutateErr, conditionErr, modifyErr))
	testutil.AddMangled(f, mutate, condition, modify)

	var store readtest.Store
	store.Set(string(row), family.ID, "", 1000, "value")
	f.Fuzz(func(t *testing.T, program []byte) {
		rows := partition.Row(table.ID, string(row))
		snapshot := store.Snapshot(rows)
		batch, _, err := Evaluate(t.Context(), table, rows.Start, program, snapshot.Cursor(t.Context(), rows, false), time.Now())
		if testutil.Must(t, snapshot.Close()); err != nil {
			return
		}
		_, err = batch.Measure()
		testutil.Must(t, err)
		for written := range batch.Rows {
			if string(written) != rows.Start {
				t.Fatalf("the program wrote to %q, which is not locked", written)
			}
		}
	})
}
