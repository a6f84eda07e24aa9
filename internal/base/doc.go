// Package base is the wing for encodings and small tools that know nothing of tables, nodes or requests:
// cell keys, control records, the RPC messages, durable files and wake-ups.
//
// Its packages import nothing of this module outside the wing.
package base
