// Package access is the wing for what decides who gets in, and how much: tokens, certificates, the guards
// on the client and HTTP ports, and the memory budget of calls.
//
// Its packages may import base and the model (partition and metadata), but not storage, cluster or query.
package access
