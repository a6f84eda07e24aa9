// Package api is the wing for what callers see: the Bigtable API, the operator's API, exported backups,
// heat maps, metrics and the console.
//
// Its packages may import service and all that service may.
package api
