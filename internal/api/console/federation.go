package console

import (
	"cmp"
	"context"
	"math"
	"net/url"
	"slices"
	"time"

	"github.com/spillway-db/spillway/internal/access/auth"
	"github.com/spillway-db/spillway/internal/api/admin"
	"github.com/spillway-db/spillway/metadata"
	"github.com/spillway-db/spillway/partition"
)

// session is what the page needs before it can draw anything.
type session struct {
	Node    string `json:"node"`
	Version string `json:"version"`
	// Nodes are in order of name, which gives each its colour.
	Nodes []string `json:"nodes"`
	// Limited says that the token is for some tables only, and so for no page about the federation.
	Limited bool `json:"limited"`
}

func (c *console) session(ctx context.Context, _ url.Values) (session, error) {
	grant := auth.FromContext(ctx)
	s := session{Version: c.Version, Nodes: []string{}, Limited: grant != nil && grant.Limited()}
	for node := range c.Admin.Index.State().Nodes {
		if s.Nodes = append(s.Nodes, node.Name); node.ID == c.Admin.Router.Node {
			s.Node = node.Name
		}
	}
	slices.Sort(s.Nodes)
	return s, nil
}

func (c *console) status(ctx context.Context, _ url.Values) (admin.Status, error) {
	return c.Admin.Status(ctx), nil
}

type timeline struct {
	// Now is the node's time, which the browser's may not be.
	Now   time.Time    `json:"now"`
	Tasks []admin.Task `json:"tasks"`
}

// tasks lists every task that the index remembers or, given a table, those on some of its rows.
func (c *console) tasks(ctx context.Context, query url.Values) (timeline, error) {
	now := time.Now()
	all := timeline{now, admin.Tasks(c.Admin.Index.State(), math.MaxInt32, now)}
	if !query.Has("table") {
		return all, nil
	}
	return ofTable(c, func(_ context.Context, s selection) (timeline, error) {
		all.Tasks = slices.DeleteFunc(all.Tasks, func(task admin.Task) bool {
			return task.Table != s.table.Name || !s.rows.Overlaps(partition.Range{Table: s.table.ID, Start: string(task.Start), End: string(task.End)})
		})
		return all, nil
	})(ctx, query)
}

type scanning struct {
	Scans   []admin.Scan `json:"scans"`
	Servers []scanServer `json:"servers"`
	// Silent names the nodes whose scans are missing, because they did not answer.
	Silent []string `json:"silent"`
}

type scanServer struct {
	Name  string `json:"name"`
	Group string `json:"group"`
	Up    bool   `json:"up"`
	// Reservations counts the views that it keeps from collection, and ReservedBytes sizes them.
	Reservations  int   `json:"reservations"`
	ReservedBytes int64 `json:"reserved_bytes"`
}

func (c *console) scans(ctx context.Context, _ url.Values) (found scanning, err error) {
	conn, err := c.Admin.Network.Conn(c.Admin.Router.Node)
	if err != nil {
		return found, err
	}
	found.Scans, found.Silent, err = admin.ListScans(ctx, conn)
	state := c.Admin.Index.State()
	found.Servers = []scanServer{}
	for node := range state.Nodes {
		if !node.Has(metadata.RoleScan) {
			continue
		}
		server := scanServer{Name: node.Name, Group: node.ScanGroup, Up: c.Admin.Liveness.DownFor(node.ID) == 0}
		for reservation := range state.Reservations {
			if reservation.Holder == node.ID {
				server.Reservations++
				server.ReservedBytes += reservation.Partition.View.Stats().Bytes
			}
		}
		found.Servers = append(found.Servers, server)
	}
	slices.SortFunc(found.Servers, func(a, b scanServer) int { return cmp.Compare(a.Name, b.Name) })
	return found, err
}
