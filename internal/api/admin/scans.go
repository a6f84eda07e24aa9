package admin

import (
	"context"
	"fmt"
	"strconv"
	"strings"
	"time"

	"google.golang.org/grpc"

	"github.com/spillway-db/spillway/internal/base/keytext"
	"github.com/spillway-db/spillway/internal/base/wire"
)

// Scan describes a running scan. Its age and counts are those of the partition that it is in.
type Scan struct {
	ID          string      `json:"id"`
	Node        string      `json:"node"`
	Consistency string      `json:"consistency"`
	State       string      `json:"state"`
	Table       string      `json:"table"`
	Start       keytext.Key `json:"start"`
	End         keytext.Key `json:"end"`
	Seconds     float64     `json:"seconds"`
	RowsSeen    int64       `json:"rows_seen"`
	RowsSent    int64       `json:"rows_sent"`
	BytesSent   int64       `json:"bytes_sent"`
}

// ListScans returns the scans of the whole federation, oldest first, and the nodes that did not answer.
func ListScans(ctx context.Context, conn grpc.ClientConnInterface) (scans []Scan, silent []string, err error) {
	response, err := wire.NewScansClient(conn).ListScans(ctx, &wire.ListScansRequest{})
	scans = []Scan{}
	for _, running := range response.GetScans() {
		consistency := "immediate"
		if running.GetEventual() {
			consistency = "eventual"
		}
		scans = append(scans, Scan{
			ID: fmt.Sprintf("%016x", running.GetId()), Node: running.GetNode(), Consistency: consistency, State: running.GetState(),
			Table: running.GetTable(), Start: keytext.Key(running.GetPartition().GetStart()), End: keytext.Key(running.GetPartition().GetEnd()),
			Seconds:  time.Duration(running.GetAgeNanos()).Seconds(),
			RowsSeen: running.GetStats().GetRowsSeen(), RowsSent: running.GetStats().GetRowsReturned(), BytesSent: running.GetBytes(),
		})
	}
	return scans, response.GetSilent(), err
}

// CancelScan stops the scan with an id that ListScans gave.
func CancelScan(ctx context.Context, conn grpc.ClientConnInterface, id string) error {
	number, err := strconv.ParseUint(id, 16, 64)
	if err != nil {
		return fmt.Errorf("%q is not the id of a scan; 'spillway scans' lists them", id)
	}
	response, err := wire.NewScansClient(conn).CancelScan(ctx, &wire.CancelScanRequest{Id: number})
	switch {
	case err != nil || response.GetFound():
		return err
	case len(response.GetSilent()) > 0:
		return fmt.Errorf("scan %s was not found, but there was no answer from %s", id, strings.Join(response.GetSilent(), ", "))
	default:
		return fmt.Errorf("scan %s is not running", id)
	}
}
