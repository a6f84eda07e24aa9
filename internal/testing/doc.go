// Package testing is the wing for what only tests link: fixtures, models, fault injection and servers that
// misbehave on request.
//
// Its packages may import every wing. Only tests may import them.
package testing
