package bigtableapi

import (
	"context"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"cloud.google.com/go/bigtable/admin/apiv2/adminpb"
	"cloud.google.com/go/longrunning/autogen/longrunningpb"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/spillway-db/spillway/metadata"
)

const maxProfileBytes = 4 << 10

// Every instance has these profiles, and they cannot be changed.
var (
	defaultProfile  = builtInProfile("Linearizable reads and writes")
	eventualProfile = builtInProfile("Reads from scan servers, which may lack the latest writes")
	builtInProfiles = map[string]*metadata.Profile{"default": defaultProfile, "eventual": eventualProfile}
)

func builtInProfile(description string) *metadata.Profile {
	profile, err := parseProfile("", &adminpb.AppProfile{
		Description: description,
		RoutingPolicy: &adminpb.AppProfile_SingleClusterRouting_{
			SingleClusterRouting: &adminpb.AppProfile_SingleClusterRouting{ClusterId: clusterID, AllowTransactionalWrites: true},
		},
	})
	if err != nil {
		panic(err)
	}
	return profile
}

func parseProfile(name string, spec *adminpb.AppProfile) (*metadata.Profile, error) {
	single := spec.GetSingleClusterRouting()
	profile := &metadata.Profile{
		Name: name, DataBoost: spec.GetDataBoostIsolationReadOnly() != nil,
		Transactional: single.GetAllowTransactionalWrites(), Cluster: single.GetClusterId(),
	}
	settings := &adminpb.AppProfile{Description: spec.GetDescription(), RoutingPolicy: spec.GetRoutingPolicy(), Isolation: spec.GetIsolation()}
	switch size := proto.Size(settings); {
	case spec.GetRoutingPolicy() == nil:
		return nil, invalid("an app profile needs a routing policy")
	case single != nil && profile.Cluster == "":
		return nil, invalid("single-cluster routing needs a cluster id")
	case profile.DataBoost && (single == nil || profile.Transactional):
		return nil, invalid("a Data Boost profile needs single-cluster routing, without transactional writes")
	case size > maxProfileBytes:
		return nil, invalid("the app profile has %d bytes; the limit is %d", size, maxProfileBytes)
	}
	var err error
	profile.Settings, err = proto.Marshal(settings)
	return profile, err
}

func describeProfile(name string, profile *metadata.Profile) (*adminpb.AppProfile, error) {
	described := &adminpb.AppProfile{}
	if err := proto.Unmarshal(profile.Settings, described); err != nil {
		return nil, fmt.Errorf("decode app profile %s: %w", name, err)
	}
	described.Name, described.Etag = name, strconv.FormatUint(uint64(profile.Version), 10)
	return described, nil
}

func lookUpProfile(state *metadata.State, name string) *metadata.Profile {
	if builtIn := builtInProfiles[lastID(name)]; builtIn != nil {
		return builtIn
	}
	return state.Profile(name)
}

func checkChangeable(name string) error {
	if err := profiles.check(name); err != nil {
		return err
	}
	if builtInProfiles[lastID(name)] != nil {
		return status.Errorf(codes.FailedPrecondition, "app profile %q is built in, and cannot be changed or deleted", lastID(name))
	}
	return nil
}

func (a *instanceAdmin) CreateAppProfile(ctx context.Context, request *adminpb.CreateAppProfileRequest) (*adminpb.AppProfile, error) {
	name, err := profiles.name(instances, request.GetParent(), request.GetAppProfileId())
	if err != nil {
		return nil, err
	}
	if builtInProfiles[request.GetAppProfileId()] != nil {
		return nil, status.Errorf(codes.AlreadyExists, "app profile %q is built in", request.GetAppProfileId())
	}
	profile, err := parseProfile(name, request.GetAppProfile())
	if err != nil {
		return nil, a.status(err)
	}
	result, err := a.commit(ctx, metadata.Command{PutProfile: &metadata.PutProfile{Profile: *profile}})
	if err != nil {
		return nil, a.status(err)
	}
	profile.Version = result.Revision
	described, err := describeProfile(name, profile)
	return described, a.status(err)
}

func (a *instanceAdmin) GetAppProfile(ctx context.Context, request *adminpb.GetAppProfileRequest) (*adminpb.AppProfile, error) {
	profile, err := findCurrent(ctx, a.backend, profiles, request.GetName(), lookUpProfile)
	if err != nil {
		return nil, err
	}
	described, err := describeProfile(request.GetName(), profile)
	return described, a.status(err)
}

func (a *instanceAdmin) ListAppProfiles(ctx context.Context, request *adminpb.ListAppProfilesRequest) (*adminpb.ListAppProfilesResponse, error) {
	parents, err := a.expand(ctx, request.GetParent())
	if err != nil {
		return nil, err
	}
	state, err := a.current(ctx)
	if err != nil {
		return nil, err
	}
	var names []string
	for _, parent := range parents {
		for id := range builtInProfiles {
			names = append(names, parent+profiles.collection+id)
		}
		for profile := range state.Profiles(parent + profiles.collection) {
			names = append(names, profile.Name)
		}
	}
	slices.Sort(names)
	names, next, err := page(request, slices.Values(names), func(name string) string { return name })
	if err != nil {
		return nil, err
	}
	response := &adminpb.ListAppProfilesResponse{AppProfiles: make([]*adminpb.AppProfile, len(names)), NextPageToken: next}
	for i, name := range names {
		if response.AppProfiles[i], err = describeProfile(name, lookUpProfile(state, name)); err != nil {
			return nil, a.status(err)
		}
	}
	return response, nil
}

func (a *instanceAdmin) UpdateAppProfile(ctx context.Context, request *adminpb.UpdateAppProfileRequest) (*longrunningpb.Operation, error) {
	started, name := time.Now(), request.GetAppProfile().GetName()
	if err := checkChangeable(name); err != nil {
		return nil, err
	}
	var updated *metadata.Profile
	result, err := a.amend(ctx, func(state *metadata.State) (command metadata.Command, err error) {
		current := state.Profile(name)
		if current == nil {
			return command, profiles.missing(name)
		}
		if updated, err = updateProfile(current, request.GetAppProfile(), request.GetUpdateMask().GetPaths()); err != nil {
			return command, err
		}
		updated.Version = current.Version
		return metadata.Command{PutProfile: &metadata.PutProfile{Profile: *updated}}, nil
	})
	if err != nil {
		return nil, err
	}
	updated.Version = result.Revision
	return a.profileOperation(operationID{name, updateOperation, started, time.Now()}, updated)
}

func updateProfile(current *metadata.Profile, spec *adminpb.AppProfile, paths []string) (*metadata.Profile, error) {
	settings, err := describeProfile(current.Name, current)
	if err != nil {
		return nil, err
	}
	if spec.GetEtag() != "" && spec.GetEtag() != settings.GetEtag() {
		return nil, status.Errorf(codes.Aborted, "app profile %s has changed since its etag was read", current.Name)
	}
	if len(paths) == 0 {
		settings = spec
	}
	for _, path := range paths {
		if !copyField(settings.ProtoReflect(), spec.ProtoReflect(), path) {
			return nil, invalid("an app profile has no field %.80q", path)
		}
	}
	return parseProfile(current.Name, settings)
}

// copyField makes the field at a mask's path the same in to as in from, and reports whether it exists.
func copyField(to, from protoreflect.Message, path string) bool {
	name, rest, nested := strings.Cut(path, ".")
	switch field := to.Descriptor().Fields().ByTextName(name); {
	case field == nil || (nested && (field.Message() == nil || field.IsList() || field.IsMap())):
		return false
	case nested:
		return copyField(to.Mutable(field).Message(), from.Get(field).Message(), rest)
	case from.Has(field):
		to.Set(field, from.Get(field))
	default:
		to.Clear(field)
	}
	return true
}

func (a *instanceAdmin) DeleteAppProfile(ctx context.Context, request *adminpb.DeleteAppProfileRequest) (*emptypb.Empty, error) {
	if err := checkChangeable(request.GetName()); err != nil {
		return nil, err
	}
	return a.remove(ctx, profiles, request.GetName(), metadata.Command{DeleteProfile: &metadata.DeleteProfile{Name: request.GetName()}})
}
