// Hello writes a row and reads it back with Google's Go client. Start "spillway serve", and run:
//
//	BIGTABLE_EMULATOR_HOST=127.0.0.1:8086 go run ./examples/hello
package main

import (
	"context"
	"fmt"
	"log"
	"os"
	"time"

	"cloud.google.com/go/bigtable"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
)

func main() {
	// Without the variable, the client would look for Google's service.
	if os.Getenv("BIGTABLE_EMULATOR_HOST") == "" {
		log.Fatal("set BIGTABLE_EMULATOR_HOST to a node's --listen address, such as 127.0.0.1:8086")
	}
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()

	// Any project and instance will do: each pair is a namespace of tables.
	admin, err := bigtable.NewAdminClient(ctx, "acme", "main")
	check(err)
	err = admin.CreateTableFromConf(ctx, &bigtable.TableConf{TableID: "greetings", ColumnFamilies: map[string]bigtable.Family{"text": {}}})
	if status.Code(err) != codes.AlreadyExists {
		check(err)
	}

	client, err := bigtable.NewClient(ctx, "acme", "main")
	check(err)
	table, write := client.Open("greetings"), bigtable.NewMutation()
	write.Set("text", "en", bigtable.Now(), []byte("Hello, Spillway"))
	check(table.Apply(ctx, "first", write))
	row, err := table.ReadRow(ctx, "first")
	check(err)
	fmt.Printf("%s\n", row["text"][0].Value)

	check(client.Close())
	check(admin.Close())
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
