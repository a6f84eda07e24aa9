package admin

import (
	"context"
	"encoding/json"
	"errors"
	"maps"
	"slices"
	"sync"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/spillway-db/spillway/internal/base/wire"
	"github.com/spillway-db/spillway/internal/storage/damage"
	"github.com/spillway-db/spillway/internal/storage/segment"
	"github.com/spillway-db/spillway/metadata"
	"github.com/spillway-db/spillway/partition"
)

// Repair is what a repair of a table would do, or has done.
type Repair struct {
	Table string `json:"table"`
	// Segments are the damaged ones that the table has any part of.
	Segments []partition.SegmentID `json:"segments"`
	// Damage is the table's unreadable rows. The lost ones are given up.
	Damage []damage.Rows `json:"damage"`
	// OtherTables and Backups have unreadable rows in the same segments, which this repair leaves as they are.
	OtherTables []string `json:"other_tables"`
	Backups     []string `json:"backups"`
	KeepOlder   bool     `json:"keep_older"`
	Repaired    bool     `json:"repaired"`
}

// FindDamage reads a table's segments, and says what a repair would do. Its progress is in bytes.
func (c *Client) FindDamage(ctx context.Context, table string, progress func(done, total int64)) (Repair, error) {
	stream, err := c.rpc.FindDamage(ctx, &wire.TableRequest{Table: table})
	return await[Repair](stream, err, progress)
}

// Repair carries out what FindDamage returned. Its progress is in partitions.
func (c *Client) Repair(ctx context.Context, confirmed Repair, progress func(done, total int64)) (Repair, error) {
	encoded, err := json.Marshal(confirmed)
	if err != nil {
		return Repair{}, err
	}
	stream, err := c.rpc.Repair(ctx, &wire.RepairRequest{Table: confirmed.Table, ConfirmedJson: encoded, KeepOlder: confirmed.KeepOlder})
	return await[Repair](stream, err, progress)
}

func (s server) FindDamage(request *wire.TableRequest, stream reportSender) error {
	table, err := s.admin.table(stream.Context(), request.GetTable())
	if err != nil {
		return err
	}
	repair, err := s.admin.findDamage(stream.Context(), table, progressTo(stream))
	if err != nil {
		return err
	}
	return send(stream, repair, false)
}

func (s server) Repair(request *wire.RepairRequest, stream reportSender) error {
	table, err := s.admin.table(stream.Context(), request.GetTable())
	if err != nil {
		return err
	}
	// With nothing confirmed there is nothing to do.
	confirmed := Repair{Table: table.Name}
	if encoded := request.GetConfirmedJson(); len(encoded) > 0 && (json.Unmarshal(encoded, &confirmed) != nil || confirmed.Table != table.Name) {
		return status.Errorf(codes.InvalidArgument, "a repair of %s needs what FindDamage returned for it", table.Name)
	}
	confirmed.KeepOlder = request.GetKeepOlder()
	err = s.admin.repair(stream.Context(), table, confirmed, progressTo(stream))
	if status.Code(err) == codes.Unimplemented {
		return status.Errorf(codes.FailedPrecondition, "a node that serves %s runs a release that cannot repair; upgrade it first (%s)", table.Name, status.Convert(err).Message())
	} else if err != nil {
		return err
	}
	confirmed.Repaired = len(confirmed.Segments) > 0
	return send(stream, confirmed, false)
}

// assess finds the rows that the faults of some segments cost. It leaves out those that nothing needs.
func (a *Admin) assess(ctx context.Context, faults map[partition.SegmentID]error) ([]damage.Finding, error) {
	if len(faults) == 0 {
		return nil, nil
	}
	findings, _, err := damage.Diagnose(ctx, a.Segments, faults, func() *metadata.State {
		state, _ := a.look(ctx)
		return state
	})
	if err != nil {
		return nil, status.Errorf(codes.Unavailable, "the check could not finish: %v", err)
	}
	return slices.DeleteFunc(findings, func(finding damage.Finding) bool { return !finding.Matters() }), nil
}

func describeFinding(finding damage.Finding) string {
	return finding.Problem() + ". " + finding.Remedy()
}

func (a *Admin) findDamage(ctx context.Context, table *metadata.Table, progress progressFunc) (Repair, error) {
	state, files, total := a.Index.State(), make(map[partition.SegmentID]*metadata.Segment), int64(0)
	for p := range state.Partitions(table.Range()) {
		for slice := range p.View.Slices {
			if file := state.Segment(slice.Segment); files[file.ID] == nil {
				files[file.ID], total = file, total+file.Bytes
			}
		}
	}
	faults, err := a.verify(ctx, slices.Collect(maps.Values(files)), func(done int64) error { return progress(done, total) })
	if err != nil {
		return Repair{}, err
	}
	for _, fault := range faults {
		if errors.Is(fault, segment.ErrNewerFormat) {
			return Repair{}, status.Errorf(codes.FailedPrecondition, "%v; that is no damage, so upgrade this node", fault)
		}
	}
	findings, err := a.assess(ctx, faults)
	repair := Repair{Table: table.Name, Segments: []partition.SegmentID{}, Damage: []damage.Rows{}, OtherTables: []string{}, Backups: []string{}}
	for _, finding := range findings {
		if !slices.Contains(finding.Tables, table.Name) {
			continue
		}
		repair.Segments = append(repair.Segments, finding.Segment)
		for _, rows := range finding.Rows {
			switch {
			case rows.Table == table.Name:
				repair.Damage = append(repair.Damage, rows)
			case rows.Table != "" && rows.Fate == damage.Lost && !slices.Contains(repair.OtherTables, rows.Table):
				repair.OtherTables = append(repair.OtherTables, rows.Table)
			case rows.Backup != "" && !slices.Contains(repair.Backups, rows.Backup):
				repair.Backups = append(repair.Backups, rows.Backup)
			}
		}
	}
	return repair, err
}

func (a *Admin) repair(ctx context.Context, table *metadata.Table, confirmed Repair, progress progressFunc) error {
	consent := damage.Consent{Rows: make(map[partition.SegmentID][]partition.Range), KeepOlder: confirmed.KeepOlder}
	for _, id := range confirmed.Segments {
		consent.Rows[id] = nil
	}
	for _, rows := range confirmed.Damage {
		if rows.Fate == damage.Lost {
			consent.Rows[rows.Segment] = append(consent.Rows[rows.Segment], partition.Range{Table: table.ID, Start: string(rows.Start), End: string(rows.End)})
		}
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	var mu sync.Mutex
	state := a.Index.State()
	shared := sharedDamage(state, table, consent, a.Segments.Suspects())
	done, total := int64(0), int64(stored(state, table).Partitions)
	err := a.Router.Repair(ctx, table.Range(), consent, func(partition.Range) {
		mu.Lock()
		defer mu.Unlock()
		if done++; progress(done, max(done, total)) != nil {
			cancel()
		}
	})
	if err != nil {
		return err
	}
	return a.release(ctx, table, shared)
}

// sharedDamage narrows consent to what a repair of table may do for other tables: to segments that it has,
// and that this node has itself found damaged.
func sharedDamage(state *metadata.State, table *metadata.Table, consent damage.Consent, suspects *segment.Suspects) damage.Consent {
	narrowed := damage.Consent{Rows: make(map[partition.SegmentID][]partition.Range)}
	for p := range state.Partitions(table.Range()) {
		for slice := range p.View.Slices {
			if _, named := consent.Rows[slice.Segment]; named && suspects.Has(slice.Segment) {
				narrowed.Rows[slice.Segment] = nil
			}
		}
	}
	return narrowed
}

// release has other tables copy their intact rows out of the damaged segments, so that those can be
// deleted. consent gives up nothing, so a partition that would lose rows is left for a repair of its own.
func (a *Admin) release(ctx context.Context, repaired *metadata.Table, consent damage.Consent) error {
	state := a.Index.State()
	for other := range state.Tables("") {
		for p := range state.Partitions(other.Range()) {
			if other.ID == repaired.ID || !consent.Concerns(p.View) {
				continue
			}
			err := a.Router.Repair(ctx, p.Range, consent, func(partition.Range) {})
			if code := status.Code(err); err != nil && code != codes.FailedPrecondition && code != codes.NotFound {
				return status.Errorf(code, "%s is repaired, but another table still has a part of its damaged segments: %s", repaired.Name, status.Convert(err).Message())
			}
		}
	}
	return nil
}
