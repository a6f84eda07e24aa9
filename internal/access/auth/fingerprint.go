package auth

import (
	"crypto/sha256"
	"fmt"
	"maps"
	"slices"

	"github.com/dustin/go-humanize/english"
)

// Fingerprint is the same for files that allow the same, whatever their order and comments. It is too
// short to tell anything of a token.
func (t *Tokens) Fingerprint() string {
	var all []byte
	for _, name := range slices.Sorted(maps.Keys(t.byName)) {
		e := t.byName[name]
		all = fmt.Appendf(all, "%s %s %q %x\n", name, e.Scope, slices.Sorted(slices.Values(e.Tables)), e.hash)
	}
	sum := sha256.Sum256(all)
	return fmt.Sprintf("%s (fingerprint %x)", english.Plural(len(t.byName), "token", ""), sum[:4])
}
