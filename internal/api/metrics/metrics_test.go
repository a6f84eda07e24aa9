package metrics_test

import (
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"cloud.google.com/go/bigtable"
	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/spillway-db/spillway/internal/access/certs"
	"github.com/spillway-db/spillway/internal/api/admin"
	"github.com/spillway-db/spillway/internal/node"
	"github.com/spillway-db/spillway/internal/testing/nodetest"
	"github.com/spillway-db/spillway/internal/testing/testutil"
)

// The node has certificates, without which one metric is absent.
func TestANodeReportsWhatItDidAndAllThatIsDocumented(t *testing.T) {
	dir := t.TempDir()
	_, err := certs.Create(dir, nil, 365*24*time.Hour)
	testutil.Must(t, err)
	trust, err := certs.Client(filepath.Join(dir, certs.AuthorityFile))
	testutil.Must(t, err)
	n := nodetest.Start(t, 1, func(c *node.Config) { c.Certs, c.Version = filepath.Join(dir, certs.NodeDir), "v9" }).Nodes[0]
	work(t, admin.Credentials{TLS: trust}, n.ListenAddress())

	var scraped string
	client := &http.Client{Transport: &http.Transport{TLSClientConfig: trust}}
	testutil.Eventually(t, nodetest.Limit, func() error {
		response, err := client.Get("https://" + n.HTTPAddress() + "/metrics")
		testutil.Must(t, err)
		body, err := io.ReadAll(response.Body)
		testutil.Must(t, err)
		testutil.Must(t, response.Body.Close())
		scraped = string(body)
		for _, line := range []string{
			`spillway_requests_total{code="OK",method="MutateRow",service="Bigtable"} 3`,
			`spillway_requests_total{code="NotFound",method="ReadRows",service="Bigtable"} 1`,
			`spillway_request_seconds_count{method="MutateRow",service="Bigtable"} 3`,
			`spillway_tasks_total{action="build",outcome="committed"} 1`, `spillway_tasks_total{action="move",outcome="aborted"} 0`,
			`spillway_build_info{version="v9"} 1`, `spillway_federation_nodes{state="up"} 1`, "spillway_federation_copies 1",
			"spillway_federation_segments 1", "spillway_partitions 2", "spillway_deepest_view_layers 1", "spillway_journal_bytes 0", "spillway_ready 1",
		} {
			if !strings.Contains(scraped, "\n"+line+"\n") {
				return fmt.Errorf("%s is not among:\n%s", line, scraped)
			}
		}
		return nil
	})
	for _, unbounded := range []string{"private", "Invented", `"` + n.Name() + `"`} {
		if strings.Contains(scraped, unbounded) {
			t.Errorf("a label holds %s", unbounded)
		}
	}

	served := names(`# TYPE (spillway_\w+)`, scraped)
	for _, name := range names(`(spillway_\w+)`, read(t, "deploy/alerts.yaml")) {
		if !slices.Contains(served, name) {
			t.Errorf("an alert rule names %s, which no node serves", name)
		}
	}
	if documented := names("`(spillway_\\w+)", read(t, "docs/guide/monitoring.md")); !slices.Equal(documented, served) {
		t.Errorf("docs/guide/monitoring.md lists\n%q, but a node serves\n%q", documented, served)
	}
}

// work makes the calls that the test expects to be counted.
func work(t *testing.T, credentials admin.Credentials, address string) {
	operator, err := credentials.Dial(t.Context(), address)
	testutil.Must(t, err)
	defer func() { testutil.Must(t, operator.Close()) }()
	data, tables, err := operator.Bigtable(t.Context(), "private", "private")
	testutil.Must(t, err)
	testutil.Must(t, tables.CreateTableFromConf(t.Context(), &bigtable.TableConf{
		TableID: "private", SplitKeys: []string{"m"}, ColumnFamilies: map[string]bigtable.Family{"f": {}},
	}))
	for range 3 {
		write := bigtable.NewMutation()
		write.Set("f", "q", 0, []byte("v"))
		testutil.Must(t, data.Open("private").Apply(t.Context(), "private", write))
	}
	_, err = operator.Flush(t.Context(), "private")
	testutil.Must(t, err)
	if _, err := data.Open("absent").ReadRow(t.Context(), "r"); err == nil {
		t.Error("an absent table was read")
	}
	if operator.Conn.Invoke(t.Context(), "/Invented/Invented", &emptypb.Empty{}, &emptypb.Empty{}) == nil {
		t.Error("an invented method was served")
	}
}

func read(t *testing.T, path string) string {
	text, err := os.ReadFile(filepath.Join("../../..", path))
	testutil.Must(t, err)
	return string(text)
}

// names returns what pattern's group matches in text, sorted and each once.
func names(pattern, text string) (found []string) {
	for _, match := range regexp.MustCompile(pattern).FindAllStringSubmatch(text, -1) {
		found = append(found, match[1])
	}
	slices.Sort(found)
	return slices.Compact(found)
}
