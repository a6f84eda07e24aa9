package bigtableapi

import (
	"context"

	"cloud.google.com/go/bigtable/apiv2/bigtablepb"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/spillway-db/spillway/internal/query/partitionscan"
	"github.com/spillway-db/spillway/metadata"
)

// dataServer is the google.bigtable.v2.Bigtable service.
type dataServer struct {
	bigtablepb.UnimplementedBigtableServer
	*backend
}

// access is what a request does to its table.
type access uint8

const (
	reading access = iota
	writing
	transacting
)

type dataRequest interface {
	GetTableName() string
	GetAuthorizedViewName() string
	GetAppProfileId() string
}

// resolve finds a request's table and app profile, and checks that the profile permits it.
func (s *dataServer) resolve(ctx context.Context, request dataRequest, need access) (*metadata.Table, *metadata.Profile, error) {
	if request.GetAuthorizedViewName() != "" {
		return nil, nil, unsupported("authorized views")
	}
	table, err := find(ctx, s.backend, tables, request.GetTableName(), (*metadata.State).TableNamed)
	if err != nil {
		return nil, nil, err
	}
	id := request.GetAppProfileId()
	profile, err := s.profile(ctx, table.Name, id)
	switch {
	case err != nil:
		return nil, nil, err
	case need >= writing && profile.DataBoost:
		return nil, nil, status.Errorf(codes.FailedPrecondition, "app profile %q uses Data Boost, which is read-only", id)
	case need == transacting && !profile.Transactional:
		return nil, nil, status.Errorf(codes.FailedPrecondition,
			"app profile %q does not allow conditional writes; they need single-cluster routing with allow_transactional_writes", id)
	default:
		return table, profile, nil
	}
}

// profile finds an app profile of the instance that the resource named within lies in.
func (s *dataServer) profile(ctx context.Context, within, id string) (*metadata.Profile, error) {
	if id == "" {
		return defaultProfile, nil
	}
	if builtIn := builtInProfiles[id]; builtIn != nil {
		return builtIn, nil
	}
	return find(ctx, s.backend, profiles, instanceOf(within)+profiles.collection+id, (*metadata.State).Profile)
}

// find looks a record up in the mirror. One that is missing may just be new, so it then asks the index.
func find[R any](ctx context.Context, b *backend, kind resource, name string, lookUp func(*metadata.State, string) *R) (*R, error) {
	if record := lookUp(b.Index.State(), name); record != nil {
		return record, nil
	}
	return findCurrent(ctx, b, kind, name, lookUp)
}

// findCurrent looks a record up as of now.
func findCurrent[R any](ctx context.Context, b *backend, kind resource, name string, lookUp func(*metadata.State, string) *R) (*R, error) {
	if err := kind.check(name); err != nil {
		return nil, err
	}
	state, err := b.current(ctx)
	if err != nil {
		return nil, err
	}
	if record := lookUp(state, name); record != nil {
		return record, nil
	}
	return nil, kind.missing(name)
}

func (s *dataServer) ReadRows(request *bigtablepb.ReadRowsRequest, stream bigtablepb.Bigtable_ReadRowsServer) error {
	if request.GetMaterializedViewName() != "" {
		return unsupported("materialized views")
	}
	table, profile, err := s.resolve(stream.Context(), request, reading)
	if err != nil {
		return err
	}
	return s.status(s.Reader.ReadRows(table, request, s.consistency(profile), stream))
}

// consistency says where a profile reads from. A Data Boost profile's cluster picks the group of scan
// servers with that name, if there is one.
func (s *dataServer) consistency(profile *metadata.Profile) partitionscan.Consistency {
	if !profile.DataBoost {
		return partitionscan.Consistency{Eventual: profile == eventualProfile}
	}
	for node := range s.Index.State().Nodes {
		if node.Has(metadata.RoleScan) && node.ScanGroup == profile.Cluster {
			return partitionscan.Consistency{Eventual: true, Group: profile.Cluster}
		}
	}
	return partitionscan.Consistency{Eventual: true}
}

func (s *dataServer) PingAndWarm(ctx context.Context, request *bigtablepb.PingAndWarmRequest) (*bigtablepb.PingAndWarmResponse, error) {
	if err := instances.check(request.GetName()); err != nil {
		return nil, err
	}
	if _, err := s.profile(ctx, request.GetName(), request.GetAppProfileId()); err != nil {
		return nil, err
	}
	return &bigtablepb.PingAndWarmResponse{}, nil
}
