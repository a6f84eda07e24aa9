// Package tools is the wing for what the commands do on the caller's side: commands on tables and rows,
// import and export, the demo and benchmarks. No node runs any of it.
//
// Its packages may import every wing but testing.
package tools
