package main

import (
	"context"
	"os"

	"cloud.google.com/go/bigtable/bttest"
	"go.etcd.io/etcd/server/v3/etcdmain"

	"github.com/spillway-db/spillway/internal/api/bigtableapi"
)

// peers are the servers that this program becomes when its first argument names one.
var peers = map[string]func(ctx context.Context, args []string) error{
	"serve-limit":    serveLimit,
	"serve-emulator": serveEmulator,
	"serve-etcd":     serveEtcd,
}

// serveEmulator gets Spillway's gRPC settings, as the limit does.
func serveEmulator(ctx context.Context, args []string) error {
	server, err := bttest.NewServer(args[0], bigtableapi.ServerOptions()...)
	if err != nil {
		return err
	}
	<-ctx.Done()
	server.Close()
	return nil
}

func serveEtcd(_ context.Context, args []string) error {
	os.Args = append([]string{"etcd"}, args...)
	etcdmain.Main(os.Args)
	return nil
}
