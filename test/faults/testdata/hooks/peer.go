package peer

import (
	"context"
	"fmt"
	"net"
	"os"

	"github.com/spillway-db/spillway/internal/testing/inject"
)

// dialTCP tells the test's proxy, which stands in front of every peer port, who is calling.
func dialTCP(ctx context.Context, address string) (net.Conn, error) {
	conn, err := actual_dialTCP(ctx, address)
	if err != nil {
		return nil, err
	}
	if _, err := fmt.Fprintln(conn, os.Getenv(inject.NodeVariable)); err != nil {
		Discard(conn)
		return nil, err
	}
	return conn, nil
}
