package client_test

import (
	"context"
	"fmt"
	"log"
	"strings"

	"cloud.google.com/go/bigtable/apiv2/bigtablepb"

	"github.com/spillway-db/spillway/client"
)

// The examples run against a node at address, which has the tables "people" and "files", each with the
// family "f".

func Example() {
	ctx := context.Background()
	c, err := client.New(address, client.Options{})
	check(err)
	defer func() { check(c.Close()) }()
	people, err := c.Open(ctx, "people")
	check(err)

	writer := people.Writer()
	for name, born := range map[string]string{"ada": "1815", "alan": "1912", "grace": "1906"} {
		check(writer.Write(ctx, client.Mutate(name).DeleteRow().Set("f", "born", []byte(born))))
	}
	check(writer.Flush(ctx))

	for row, err := range people.Scan(client.Query{Ranges: []client.Range{client.Prefix("a")}}).Rows(ctx) {
		check(err)
		fmt.Printf("%s %s\n", row.Key, row.Cells[0].Value)
	}
	// Output:
	// ada 1815
	// alan 1912
}

// A row of any size can be read in parts, with little memory on either side.
func ExampleScanner_Parts() {
	ctx := context.Background()
	c, err := client.New(address, client.Options{})
	check(err)
	defer func() { check(c.Close()) }()
	files, err := c.Open(ctx, "files")
	check(err)
	check(files.Apply(ctx, client.Mutate("video").SetAt("f", "bytes", 0, []byte(strings.Repeat("x", 5<<20)))))

	size := 0
	for part, err := range files.Scan(client.Query{Keys: []string{"video"}}).Parts(ctx) {
		check(err)
		if part.Reset {
			size = 0
		}
		for _, cell := range part.Cells {
			size += len(cell.Value)
		}
		if part.Last {
			fmt.Println(part.Key, size)
		}
	}
	// Output: video 5242880
}

// A selective search goes to the scan servers, and gives up if it has read too much without a match.
func ExampleQuery_heartbeat() {
	ctx := context.Background()
	c, err := client.New(address, client.Options{})
	check(err)
	defer func() { check(c.Close()) }()
	people, err := c.Open(ctx, "people")
	check(err)

	scanner := people.Scan(client.Query{
		Filter:      &bigtablepb.RowFilter{Filter: &bigtablepb.RowFilter_ValueRegexFilter{ValueRegexFilter: []byte("20..")}},
		Consistency: client.Eventual,
		Heartbeat:   func(progress client.Progress) bool { return progress.CellsSeen < 1_000_000 },
	})
	matches := 0
	for _, err := range scanner.Rows(ctx) {
		check(err)
		matches++
	}
	fmt.Println(matches, "matches; freshness known:", !scanner.Progress().FreshAsOf.IsZero())
	// Output: 0 matches; freshness known: true
}

func check(err error) {
	if err != nil {
		log.Panic(err)
	}
}
