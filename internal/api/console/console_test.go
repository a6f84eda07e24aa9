package console_test

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"cloud.google.com/go/bigtable"

	"github.com/spillway-db/spillway/internal/access/auth"
	"github.com/spillway-db/spillway/internal/access/certs"
	"github.com/spillway-db/spillway/internal/api/admin"
	"github.com/spillway-db/spillway/internal/api/heat"
	"github.com/spillway-db/spillway/internal/base/keytext"
	"github.com/spillway-db/spillway/internal/node"
	"github.com/spillway-db/spillway/internal/testing/nodetest"
	"github.com/spillway-db/spillway/internal/testing/testutil"
)

// visitor makes requests of one node's HTTP port.
type visitor struct {
	t      *testing.T
	client *http.Client
	origin string
	token  string
}

func visit(t *testing.T, n *node.Node) visitor {
	return visitor{t: t, client: &http.Client{Transport: &http.Transport{}}, origin: "http://" + n.HTTPAddress()}
}

func (v visitor) get(path string) (status int, header http.Header, body string) {
	v.t.Helper()
	request, err := http.NewRequestWithContext(v.t.Context(), http.MethodGet, v.origin+path, nil)
	testutil.Must(v.t, err)
	request.SetBasicAuth("any", v.token)
	response, err := v.client.Do(request)
	testutil.Must(v.t, err)
	read, err := io.ReadAll(response.Body)
	testutil.Must(v.t, err)
	testutil.Must(v.t, response.Body.Close())
	return response.StatusCode, response.Header, string(read)
}

func ask[T any](v visitor, path string) (result T) {
	v.t.Helper()
	status, _, body := v.get(path)
	if err := json.Unmarshal([]byte(body), &result); status != http.StatusOK || err != nil {
		v.t.Fatalf("%s answered %d, %v: %s", path, status, err, body)
	}
	return result
}

func about(route, table string) string {
	return "/api/" + route + "?table=" + nodetest.TableName(table)
}

func tableConf(id string, splits ...string) *bigtable.TableConf {
	return &bigtable.TableConf{TableID: id, SplitKeys: splits, ColumnFamilies: map[string]bigtable.Family{"f": {}}}
}

func put(t *testing.T, table *bigtable.Table, row, value string, qualifiers ...string) {
	t.Helper()
	write := bigtable.NewMutation()
	for _, qualifier := range qualifiers {
		write.Set("f", qualifier, bigtable.ServerTime, []byte(value))
	}
	testutil.Must(t, table.Apply(t.Context(), row, write))
}

func TestAnyNodeMapsTheLoadThatOthersServe(t *testing.T) {
	t.Parallel()
	f := nodetest.Start(t, 1, func(c *node.Config) { c.Replicas = 1 })
	data, tables := nodetest.Clients(t, f.Nodes[0].ListenAddress())
	testutil.Must(t, tables.CreateTableFromConf(t.Context(), tableConf("t", "g", "p")))
	v := visit(t, f.Add(func(c *node.Config) { c.Roles = append(c.Roles[:0:0], "scan") }))

	testutil.Eventually(t, nodetest.Limit, func() error {
		put(t, data.Open("t"), "hot", "v", "q")
		bands := ask[heat.Map](v, about("heat", "t")).Bands
		if len(bands) != 3 || bands[0].Writes != nil || bands[2].Writes != nil || bands[1].Reads != nil || bands[1].Owners["n0"] != 1 {
			t.Fatalf("the bands are %+v", bands)
		}
		if bands[1].Writes == nil {
			return fmt.Errorf("no writes show in %+v", bands[1])
		}
		return nil
	})
	if day := ask[heat.Map](v, about("heat", "t")+"&seconds=86400"); day.StepSeconds != 360 {
		t.Errorf("a day is drawn in steps of %d s", day.StepSeconds)
	}
	explained := ask[struct {
		admin.Explanation
		Previous string
	}](v, about("explain", "t")+"&start=x")
	if explained.Start != "p" || explained.Previous != "g" || len(explained.Verdicts) != 4 {
		t.Errorf("the last partition is explained as %+v", explained)
	}

	testutil.Must(t, f.Nodes[0].Close())
	if silent := ask[heat.Map](v, about("heat", "t")).Silent; !slices.Equal(silent, []string{"n0"}) {
		t.Errorf("with the owner stopped, %q are silent", silent)
	}
}

type rowPage struct {
	Next string
	Rows []struct {
		Key   keytext.Key
		More  bool
		Cells []struct {
			Qualifier, Value keytext.Key
			Bytes            int
			Cut              bool
		}
	}
}

func TestRowsComeInBoundedPagesThatMissNone(t *testing.T) {
	t.Parallel()
	n := nodetest.Start(t, 1, func(c *node.Config) { c.Overflow.JournalSize, c.ScanChunkBytes = 64<<20, 4<<10 }).Nodes[0]
	data, tables := nodetest.Clients(t, n.ListenAddress())
	testutil.Must(t, tables.CreateTableFromConf(t.Context(), tableConf("t", "r\x20", "r\x50")))
	table, v := data.Open("t"), visit(t, n)
	var keys, qualifiers []string
	for i := range 130 {
		keys, qualifiers = append(keys, string([]byte{'r', byte(2 * i % 256), byte(i)})), append(qualifiers, fmt.Sprint(i))
	}
	slices.Sort(keys)
	for i, key := range keys {
		if put(t, table, key, "small", "q"); i < 12 {
			put(t, table, key, strings.Repeat("w", 1500), qualifiers...)
		}
	}
	put(t, table, "z", strings.Repeat("\xff", 3<<20), "huge")

	var seen []string
	for start, more := "", true; more; more = start != "" {
		page := ask[rowPage](v, about("rows", "t")+"&prefix=r&start="+url.QueryEscape(start))
		if len(page.Rows) == 0 || len(page.Rows) > 50 || (start == "" && len(page.Rows) > 6) {
			t.Fatalf("the page from %q has %d rows", start, len(page.Rows))
		}
		for _, row := range page.Rows {
			if wide := len(seen) < 12; row.More != wide || (wide && len(row.Cells) != 100) || (!wide && row.Cells[0].Value != "small") {
				t.Errorf("row %v has %d cells, and more: %v", row.Key, len(row.Cells), row.More)
			}
			seen = append(seen, string(row.Key))
		}
		start = page.Next
	}
	if !slices.Equal(seen, keys) {
		t.Errorf("the pages have %q, want %q", seen, keys)
	}
	huge := ask[rowPage](v, about("rows", "t")+"&start=z").Rows[0].Cells
	if c := huge[0]; len(huge) != 1 || !c.Cut || c.Bytes != 3<<20 || string(c.Value) != strings.Repeat("\xff", 1<<10) {
		t.Errorf("a huge value is shown as %d bytes of %d, in %d cells", len(c.Value), c.Bytes, len(huge))
	}

	for path, want := range map[string]int{
		about("rows", "absent"): 404, about("rows", "t") + "&start=%5Cq": 400, about("rows", "t") + "&prefix=%5C": 400,
		about("heat", "t") + "&start=b&end=a": 400, about("heat", "t") + "&seconds=-1": 400, "/assets/absent.js": 404, "/absent": 404,
		about("partitions", "t") + "&order=luck": 400, about("partitions", "t") + "&offset=2000000000": 200,
	} {
		if status, _, body := v.get(path); status != want {
			t.Errorf("%s answered %d, want %d: %s", path, status, want, body)
		}
	}
}

func TestEachRouteNeedsItsScope(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	tokensFile := filepath.Join(dir, certs.NodeDir, certs.TokensFile)
	_, err := certs.Create(dir, nil, 365*24*time.Hour)
	testutil.Must(t, err)
	trust, err := certs.Client(filepath.Join(dir, certs.AuthorityFile))
	testutil.Must(t, err)
	tokens := map[string]string{"stranger": ""}
	for _, grant := range []auth.Grant{
		{Name: "root", Scope: auth.Admin}, {Name: "reader", Scope: auth.Read}, {Name: "writer", Scope: auth.Write},
		{Name: "limited", Scope: auth.Admin, Tables: []string{"mine"}},
	} {
		tokens[grant.Name], err = auth.Create(tokensFile, grant)
		testutil.Must(t, err)
	}
	n := nodetest.Start(t, 1, func(c *node.Config) { c.Certs, c.Tokens = filepath.Dir(tokensFile), tokensFile }).Nodes[0]
	root, err := admin.Credentials{TLS: trust, Token: tokens["root"]}.Dial(t.Context(), n.ListenAddress())
	testutil.Must(t, err)
	t.Cleanup(func() { testutil.Must(t, root.Close()) })
	_, tables, err := root.Bigtable(t.Context(), nodetest.Project, nodetest.Instance)
	testutil.Must(t, err)
	testutil.Must(t, tables.CreateTableFromConf(t.Context(), tableConf("mine")))
	testutil.Must(t, tables.CreateTableFromConf(t.Context(), tableConf("theirs")))

	const anyReader, fullReader = "root reader limited", "root reader"
	admitted := map[string]string{
		"/": anyReader, "/assets/app.js": anyReader, "/api/session": anyReader, "/api/tables": anyReader,
		"/api/status": fullReader, "/api/tasks": fullReader, "/api/scans": fullReader, "/metrics": fullReader,
		"/debug/pprof/": "root", "/debug/pprof/goroutine": "root", "/debug/pprof/cmdline": "root",
	}
	for _, route := range []string{"heat", "partitions", "explain", "rows"} {
		admitted[about(route, "mine")], admitted[about(route, "theirs")] = anyReader, fullReader
	}
	v := visitor{t: t, client: &http.Client{Transport: &http.Transport{TLSClientConfig: trust}}, origin: "https://" + n.HTTPAddress()}
	for name, token := range tokens {
		v.token = token
		for path, names := range admitted {
			want := http.StatusForbidden
			if strings.Contains(names, name) {
				want = http.StatusOK
			} else if token == "" {
				want = http.StatusUnauthorized
			}
			if status, _, body := v.get(path); status != want || (name == "limited" && want == http.StatusOK && strings.Contains(body, "theirs")) {
				t.Errorf("%s answered %s with %d, want %d: %.300s", path, name, status, want, body)
			}
		}
	}
	v.token = tokens["limited"]
	if status, _, _ := v.get(about("rows", "absent")); status != http.StatusForbidden {
		t.Errorf("a limited token learns from status %d that another's table is absent", status)
	}
	if _, header, _ := v.get("/"); !strings.Contains(header.Get("Content-Security-Policy"), "default-src 'none'") {
		t.Errorf("the page's headers are %v", header)
	}
}
