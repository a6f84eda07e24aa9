// Package service is the wing for what a node runs: its data services, the router, the read service, the
// scan server and the load balancer's role.
//
// Its packages may import base, the model, storage, cluster, access, query, and the core (journal,
// overflow, loadbalancer and client).
package service
