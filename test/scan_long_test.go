//go:build long

package test

import (
	"encoding/json"
	"errors"
	"strings"
	"testing"

	"github.com/spillway-db/spillway/internal/testing/testutil"
)

func TestLongADeadScanServersReservationsExpire(t *testing.T) {
	f := startFederation(t, 1)
	node, scanServer := f.Nodes[0], f.add("--roles", "scan", "--name", "doomed")
	f.createTable(node, "t")
	f.run(node, "put", "t", "row", "f:q=v")
	f.run(node, "flush", "t")
	f.awaitScanServers(node, "t", 1)
	reservations := func() []json.RawMessage {
		report, err := query[struct{ Reservations []json.RawMessage }](f, node, "check")
		testutil.Must(t, err)
		return report.Reservations
	}
	if held := reservations(); len(held) != 1 || !strings.Contains(string(held[0]), "doomed") {
		t.Fatalf("the reservations are %s", held)
	}
	f.kill(scanServer)
	testutil.Eventually(t, limit, func() error {
		if len(reservations()) > 0 {
			return errors.New("the reservation still stands")
		}
		return nil
	})
}
