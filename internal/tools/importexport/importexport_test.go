package importexport

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/iotest"
	"time"

	"cloud.google.com/go/bigtable"
	"cloud.google.com/go/bigtable/apiv2/bigtablepb"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/spillway-db/spillway/internal/testing/nodetest"
	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/internal/tools/rowfile"
)

type fixture struct {
	*testing.T
	conn  grpc.ClientConnInterface
	admin *bigtable.AdminClient
}

func TestTransfer(t *testing.T) {
	address := nodetest.Start(t, 1).Nodes[0].ListenAddress()
	conn := nodetest.Dial(t, address)
	_, admin := nodetest.Clients(t, address)
	for name, test := range map[string]func(fixture){
		"round trip":            testRoundTrip,
		"second run":            testSecondRun,
		"aggregates":            testAggregates,
		"bad file":              testBadFile,
		"bad stream":            testBadStream,
		"refused rows":          testRefusedRows,
		"broken calls":          testBrokenCalls,
		"ranges and versions":   testRanges,
		"the table's spellings": testSpellings,
	} {
		t.Run(name, func(t *testing.T) { test(fixture{t, conn, admin}) })
	}
}

func (f fixture) load(table string, file io.Reader, options ImportOptions) (Imported, error) {
	return Import(f.Context(), f.conn, nodetest.TableName(table), file, options)
}

func (f fixture) create(table, file string) Imported {
	f.Helper()
	total, err := f.load(table, strings.NewReader(file), ImportOptions{Create: true})
	testutil.Must(f, err)
	return total
}

func (f fixture) export(table string, options ExportOptions) string {
	f.Helper()
	var out bytes.Buffer
	options.Format = cmp.Or(options.Format, rowfile.CSV)
	total, err := Export(f.Context(), f.conn, nodetest.TableName(table), &out, options)
	if testutil.Must(f, err); total.Bytes != int64(out.Len()) {
		f.Errorf("counted %d bytes of %d", total.Bytes, out.Len())
	}
	return out.String()
}

// expect compares a table's cells, written as row/qualifier=value.
func (f fixture) expect(table string, options ExportOptions, want string) {
	f.Helper()
	var got []string
	for _, line := range strings.Split(strings.TrimSpace(f.export(table, options)), "\n")[1:] {
		fields := strings.Split(line, ",")
		got = append(got, fields[0]+"/"+fields[2]+"="+fields[4])
	}
	if strings.Join(got, " ") != want {
		f.Errorf("table %s has %q, want %q", table, got, want)
	}
}

func (f fixture) expectError(err error, mentions ...string) {
	f.Helper()
	for _, mention := range mentions {
		if err == nil || !strings.Contains(err.Error(), mention) {
			f.Errorf("got %v, want an error that says %q", err, mention)
		}
	}
}

const header = "row,family,qualifier,timestamp,value,escaped\n"

// largeRow is longer than an export holds in memory, and than one response.
var largeRow = "big,f,a,0," + strings.Repeat("a", maxRowMemory+1) + ",\nbig,f,b,0," + strings.Repeat("b", 3<<20) + ",\n"

func testRoundTrip(f fixture) {
	file := header + `\x00\xff,\x2dg,,2,\x3d1+1,yes` + "\n" + `\x00\xff,\x2dg,,1,,yes` + "\n" + largeRow + `é,f,"a,b",9223372036854775807,\r\n\x1b\\,yes` + "\n"
	f.create("source", file)
	for _, format := range []rowfile.Format{rowfile.CSV, rowfile.JSONL} {
		f.create(string(format), f.export("source", ExportOptions{Format: format}))
		if got := f.export(string(format), ExportOptions{}); got != file {
			f.Errorf("through %s, the table became %.300q", format, got)
		}
	}
}

func testSecondRun(f fixture) {
	const file = "id,f:a\n1,replaced\n2,y\n3,\n1,x\n"
	f.create("again", file)
	before := f.export("again", ExportOptions{})
	if total := f.create("again", file); total != (Imported{Records: 4, Empty: 1, Unchanged: 2}) || f.export("again", ExportOptions{}) != before {
		f.Errorf("the second run did %+v", total)
	}
	f.expect("again", ExportOptions{}, "1/a=x 2/a=y")

	// A changed value is a new version, and under an age limit, so is an unchanged one.
	const old = header + "1,f,a,1000,x,\n2,f,a,1000,y,\n"
	f.create("changed", old)
	f.create("changed", "id,f:a\n1,x\n2,z\n")
	f.expect("changed", ExportOptions{}, "1/a=x 2/a=z 2/a=y")
	testutil.Must(f, f.admin.SetGCPolicy(f.Context(), "changed", "f", bigtable.MaxAgePolicy(200*365*24*time.Hour)))
	f.create("changed", "id,f:a\n1,x\n")
	f.expect("changed", ExportOptions{End: "2"}, "1/a=x 1/a=x")
}

func testAggregates(f fixture) {
	sum := bigtable.Family{ValueType: bigtable.AggregateType{Input: bigtable.Int64Type{}, Aggregator: bigtable.SumAggregator{}}}
	testutil.Must(f, f.admin.CreateTableFromConf(f.Context(), &bigtable.TableConf{TableID: "sums", ColumnFamilies: map[string]bigtable.Family{"s": sum}}))
	const file = header + `r,s,n,2000,\x00\x00\x00\x00\x00\x00\x00\x05,yes` + "\n" + `r,s,n,1000,\x00\x00\x00\x00\x00\x00\x00\x07,yes` + "\n"
	for range 2 {
		if f.create("sums", file); f.export("sums", ExportOptions{}) != file {
			f.Errorf("got %q", f.export("sums", ExportOptions{}))
		}
	}
	_, err := f.load("sums", strings.NewReader("id,s:n\nr,5\n"), ImportOptions{})
	f.expectError(err, "line 2", "aggregate")
}

// manyRows is enough for several batches.
func manyRows(count int) string {
	var file strings.Builder
	file.WriteString("id,f:a\n")
	for i := range count {
		fmt.Fprintf(&file, "%05d,v\n", i)
	}
	return file.String()
}

const rowsInTwoBatches = 7000

func (f fixture) count(table string) int {
	return strings.Count(f.export(table, ExportOptions{}), "\n") - 1
}

func testBadFile(f fixture) {
	_, err := f.load("untouched", strings.NewReader(manyRows(rowsInTwoBatches)+",v\n"), ImportOptions{Create: true})
	f.expectError(err, "line 7002: the row key is empty", "Nothing was written")
	total, err := f.load("untouched", strings.NewReader(manyRows(3)), ImportOptions{Create: true, DryRun: true})
	if err != nil || total.Cells != 3 {
		f.Errorf("the dry run gave %+v, %v", total, err)
	}
	_, err = f.load("untouched", strings.NewReader(manyRows(1)), ImportOptions{})
	f.expectError(err, "does not exist; --create")

	f.create("strict", "id,f:a\n")
	_, err = f.load("strict", strings.NewReader("id,g:a\n1,v\n"), ImportOptions{})
	f.expectError(err, `line 2: the table has no column family "g"`, "--create")
	_, err = f.load("strict", strings.NewReader(header+"1,f,a,1000,v,\n1,f,a,1234,v,\n"), ImportOptions{Create: true})
	f.expectError(err, "line 3: timestamp 1234", "Nothing was written")
}

func testBadStream(f fixture) {
	file := manyRows(rowsInTwoBatches)
	for table, rest := range map[string]io.Reader{"bad-line": strings.NewReader("a,b,c\nlater,v\n"), "cut-off": io.MultiReader(strings.NewReader("half,a val"), iotest.ErrReader(io.ErrClosedPipe))} {
		_, err := f.load(table, io.MultiReader(strings.NewReader(file), rest), ImportOptions{Create: true})
		f.expectError(err, "line 7002: ", "7000 cells were written: every record up to the one on line 7001, and none after it")
		if total := f.create(table, file); total.Unchanged != rowsInTwoBatches || f.count(table) != rowsInTwoBatches {
			f.Errorf("running it again did %+v, and left %d cells", total, f.count(table))
		}
	}
}

// meddler lets a test act on the streams of a real connection.
type meddler struct {
	grpc.ClientConnInterface
	sending  func(request any)
	received func(response any) error
}

func (m meddler) NewStream(ctx context.Context, desc *grpc.StreamDesc, method string, options ...grpc.CallOption) (grpc.ClientStream, error) {
	stream, err := m.ClientConnInterface.NewStream(ctx, desc, method, options...)
	return meddledStream{stream, m}, err
}

type meddledStream struct {
	grpc.ClientStream
	meddler
}

func (s meddledStream) SendMsg(request any) error {
	if s.sending != nil {
		s.sending(request)
	}
	return s.ClientStream.SendMsg(request)
}

func (s meddledStream) RecvMsg(response any) error {
	if err := s.ClientStream.RecvMsg(response); err != nil || s.received == nil {
		return err
	}
	return s.received(response)
}

func testRefusedRows(f fixture) {
	f.create("refused", "id,f:a,g:a\nz,v,v\n")
	direct := f
	f.conn = meddler{ClientConnInterface: f.conn, sending: func(request any) {
		if _, writing := request.(*bigtablepb.MutateRowsRequest); writing {
			testutil.Must(f, f.admin.DeleteColumnFamily(f.Context(), "refused", "g"))
		}
	}}
	_, err := f.load("refused", strings.NewReader("id,f:a,g:a\n1,v,\n2,v,v\n3,v,\n"), ImportOptions{})
	f.expectError(err, `line 3: row "2"`, "2 cells were written", "2 of the 3 rows on lines 2 to 4", "refused: line 3")
	direct.expect("refused", ExportOptions{}, "1/a=v 3/a=v z/a=v")
}

func testBrokenCalls(f fixture) {
	file, seen := header+"a,f,a,0,v,\n"+largeRow+"c,f,a,0,v,\n", map[string]int{}
	// The write loses its answer, and the read breaks once it has spilled part of the large row.
	f.conn = meddler{ClientConnInterface: f.conn, received: func(response any) error {
		kind := "write"
		if read, ok := response.(*bigtablepb.ReadRowsResponse); ok {
			if kind = "read"; !slices.ContainsFunc(read.GetChunks(), func(c *bigtablepb.ReadRowsResponse_CellChunk) bool {
				return bytes.HasPrefix(c.GetValue(), []byte("b")) && c.GetQualifier() == nil
			}) {
				return nil
			}
		}
		if seen[kind]++; seen[kind] == 1 {
			return status.Error(codes.Unavailable, "the connection broke")
		}
		return nil
	}}
	f.create("broken", file)
	if got := f.export("broken", ExportOptions{}); got != file || seen["write"] == 0 || seen["read"] == 0 {
		f.Errorf("after %v, the table reads as %d bytes, not %d", seen, len(got), len(file))
	}
}

func testRanges(f fixture) {
	f.create("ranges", header+"a,f,q,1000,1,\nb1,f,q,1000,2,\nb1,f,q,2000,3,\nb2,f,q,1000,4,\nc,f,q,1000,5,\n")
	f.expect("ranges", ExportOptions{Prefix: "b", Versions: 1}, "b1/q=3 b2/q=4")
	f.expect("ranges", ExportOptions{Start: "a\x00", End: "b2"}, "b1/q=3 b1/q=2")
	f.expect("ranges", ExportOptions{Prefix: "none"}, "")
}

func testSpellings(f fixture) {
	f.create("spelled", "id,info:firstName\n1,a\n")
	f.create("spelled", "ID,INFO:FIRSTNAME\n2,b\n")
	f.expect("spelled", ExportOptions{}, "1/firstName=a 2/firstName=b")
	_, err := f.load("spelled", strings.NewReader(header+"3,INFO,q,0,v,\n"), ImportOptions{Create: true})
	f.expectError(err, `has column family "info" but not "INFO"`)
}

func TestFailedExportKeepsTheOlderFile(t *testing.T) {
	path := filepath.Join(t.TempDir(), "out.csv")
	write := func(text string, fate error) error {
		return WriteFile(path, func(out io.Writer) error {
			_, err := io.WriteString(out, text)
			return errors.Join(err, fate)
		})
	}
	testutil.Must(t, write("whole", nil))
	if err := write("par", io.ErrUnexpectedEOF); !errors.Is(err, io.ErrUnexpectedEOF) {
		t.Errorf("got %v", err)
	}
	kept, readErr := os.ReadFile(path)
	files, listErr := os.ReadDir(filepath.Dir(path))
	if testutil.Must(t, errors.Join(readErr, listErr)); string(kept) != "whole" || len(files) != 1 {
		t.Errorf("the file holds %q, among %v", kept, files)
	}
}
