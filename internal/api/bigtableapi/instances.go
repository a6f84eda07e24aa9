package bigtableapi

import (
	"context"
	"maps"
	"slices"
	"strings"

	"cloud.google.com/go/bigtable/admin/apiv2/adminpb"

	"github.com/spillway-db/spillway/metadata"
)

// clusterID names the one cluster that every instance lists: the federation.
const clusterID = "spillway"

// instanceAdmin is the google.bigtable.admin.v2.BigtableInstanceAdmin service. An instance is only a
// namespace, so every instance and cluster exists, and none can be created or changed.
type instanceAdmin struct {
	adminpb.UnimplementedBigtableInstanceAdminServer
	*backend
}

func (*instanceAdmin) GetInstance(_ context.Context, request *adminpb.GetInstanceRequest) (*adminpb.Instance, error) {
	if err := instances.check(request.GetName()); err != nil {
		return nil, err
	}
	return describeInstance(request.GetName()), nil
}

func (a *instanceAdmin) ListInstances(ctx context.Context, request *adminpb.ListInstancesRequest) (*adminpb.ListInstancesResponse, error) {
	if err := projects.check(request.GetParent()); err != nil {
		return nil, err
	}
	names, err := a.expand(ctx, request.GetParent()+instances.collection+wildcard)
	response := &adminpb.ListInstancesResponse{}
	for _, name := range names {
		response.Instances = append(response.Instances, describeInstance(name))
	}
	return response, err
}

// expand returns the instance itself, or for a wildcard, the project's instances that hold anything.
func (a *instanceAdmin) expand(ctx context.Context, instance string) ([]string, error) {
	if err := instances.check(instance); err != nil {
		return nil, err
	}
	if lastID(instance) != wildcard {
		return []string{instance}, nil
	}
	state, err := a.current(ctx)
	if err != nil {
		return nil, err
	}
	prefix, used := tables.listPrefix(instance), make(map[string]bool)
	for table := range state.Tables(prefix) {
		used[instanceOf(table.Name)] = true
	}
	for profile := range state.Profiles(prefix) {
		used[instanceOf(profile.Name)] = true
	}
	for backup := range state.Backups(prefix) {
		used[instanceOf(backup.Info.Name)] = true
	}
	return slices.Sorted(maps.Keys(used)), nil
}

func describeInstance(name string) *adminpb.Instance {
	return &adminpb.Instance{Name: name, DisplayName: lastID(name), State: adminpb.Instance_READY, Type: adminpb.Instance_PRODUCTION}
}

func (a *instanceAdmin) GetCluster(_ context.Context, request *adminpb.GetClusterRequest) (*adminpb.Cluster, error) {
	if err := clusters.check(request.GetName()); err != nil {
		return nil, err
	}
	return a.describeCluster(request.GetName()), nil
}

func (a *instanceAdmin) ListClusters(ctx context.Context, request *adminpb.ListClustersRequest) (*adminpb.ListClustersResponse, error) {
	names, err := a.expand(ctx, request.GetParent())
	response := &adminpb.ListClustersResponse{}
	for _, instance := range names {
		response.Clusters = append(response.Clusters, a.describeCluster(instance+clusters.collection+clusterID))
	}
	return response, err
}

func (a *instanceAdmin) describeCluster(name string) *adminpb.Cluster {
	instance := instanceOf(name)
	project := strings.TrimSuffix(instance, instances.collection+lastID(instance))
	cluster := &adminpb.Cluster{
		Name: name, Location: project + "/locations/local", State: adminpb.Cluster_READY, DefaultStorageType: adminpb.StorageType_SSD,
	}
	for node := range a.Index.State().Nodes {
		if node.Has(metadata.RoleData) {
			cluster.ServeNodes++
		}
	}
	return cluster
}
