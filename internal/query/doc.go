// Package query is the wing for what a request means, wherever it runs: filters, mutations, the scan of
// one partition, and the scan of a table from partition to partition.
//
// Its packages may import base and the model (partition and metadata), but not storage, cluster or access.
package query
