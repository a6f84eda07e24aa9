// Package storage is the wing for bytes at rest: the sorted structures in memory and in files, the store
// that holds segments, their collection, recovery from them, and the room left on disks.
//
// Its packages may import base and the model (partition and metadata), but not cluster, access or query.
package storage
