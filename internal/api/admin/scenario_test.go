package admin

import (
	"bytes"
	"encoding/json"
	"math"
	"strings"
	"testing"

	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/metadata"
	"github.com/spillway-db/spillway/sim"
)

func TestAFederationBecomesAScenario(t *testing.T) {
	data := []metadata.Role{metadata.RoleData}
	status := Status{
		Nodes:      []Node{{Name: "a", State: Up, Roles: data}, {Name: "scans", State: Up}, {Name: "b\n", State: Up, Roles: data}},
		TableNames: []string{"events", "empty"}, Settings: Settings{JournalSize: 1 << 20, PartitionSize: 64 << 20},
	}
	stored := []Layer{{Bytes: 40 << 20, Rows: 80 << 10}}
	text := describeScenario(status, [][]Explanation{{
		{Partition: Partition{Node: "a", Bytes: 40 << 20}, Rates: Rates{Reads: 300}, Layers: stored},
		{Partition: Partition{Node: "b\n", Bytes: 40 << 20}, Rates: Rates{Writes: 100}, WriteBytes: 102_400, Ascending: 1, Layers: stored},
	}, {{Partition: Partition{Node: "a"}}}})
	for _, want := range []string{"nodes: 2 ", "{size: 1024B, compression: 50%}", "node: 2, reads: 0.00/s, writes: 0.00/s", "ascending, rate: 100.00/s"} {
		if !strings.Contains(text, want) {
			t.Errorf("there is no %q in\n%s", want, text)
		}
	}

	results, err := sim.Run(t.Context(), []byte(text), sim.Options{Policy: "hbase", Settings: []string{"duration=1m"}})
	testutil.Must(t, err)
	var out bytes.Buffer
	testutil.Must(t, results.WriteJSON(&out))
	var got struct {
		Partitions  int
		ClientBytes float64 `json:"client_bytes"`
		Imbalance   float64 `json:"load_imbalance"`
	}
	testutil.Must(t, json.Unmarshal(out.Bytes(), &got))
	if got.Partitions != 3 || got.ClientBytes != 6000*1024 || math.Abs(got.Imbalance-1.5) > 0.01 {
		t.Errorf("the simulation of\n%s\ngave %+v", text, got)
	}
}
