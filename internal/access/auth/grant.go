// Package auth is bearer tokens: what each allows, the file that holds their hashes, and how a client
// presents one. Packages rpcguard and httpguard enforce them.
package auth

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
)

// Scope is a set of kinds of access.
type Scope uint8

// Write does not include Read. Admin includes both, since its holder could restore or drop the data.
const (
	Read Scope = 1 << iota
	Write
	administer
	Admin = Read | Write | administer
)

var scopeNames = map[string]Scope{"read": Read, "write": Write, "admin": Admin}

// ParseScope reads a list such as "read,write".
func ParseScope(list string) (Scope, error) {
	var scope Scope
	for name := range strings.SplitSeq(list, ",") {
		if scopeNames[name] == 0 {
			return 0, fmt.Errorf("a scope is %s, %s or %s", Read, Write, Admin)
		}
		scope |= scopeNames[name]
	}
	return scope, nil
}

func (s Scope) String() string {
	return map[Scope]string{Read: "read", Write: "write", Read | Write: "read,write", Admin: "admin"}[s]
}

// Grant is what a token allows.
type Grant struct {
	// Name says whose the token is. It is no secret.
	Name  string
	Scope Scope
	// Tables limits the token, unless it is empty. Each is a whole resource name, or a bare id that
	// stands for the table of that id in every instance.
	Tables []string

	hash [sha256.Size]byte
}

var (
	namePattern  = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9_-]{0,62}$`)
	tablePattern = regexp.MustCompile(`^(projects/[^/,\pC\pZ]+/instances/[^/,\pC\pZ]+/tables/)?[_a-zA-Z0-9][-_.a-zA-Z0-9]{0,49}$`)
)

// validate quotes nothing, since a secret may have been pasted in the wrong place.
func (g *Grant) validate() error {
	if !namePattern.MatchString(g.Name) {
		return errors.New("a token's name is up to 63 letters, digits, hyphens and underscores")
	}
	if g.Scope.String() == "" {
		return fmt.Errorf("token %s has no scope", g.Name)
	}
	for _, table := range g.Tables {
		if !tablePattern.MatchString(table) {
			return fmt.Errorf("the tables of token %s must be ids, or names of the form projects/P/instances/I/tables/T", g.Name)
		}
	}
	return nil
}

// Has reports whether the token has all of scope.
func (g *Grant) Has(scope Scope) bool { return g.Scope&scope == scope }

// Limited reports whether the token is for named tables only.
func (g *Grant) Limited() bool { return len(g.Tables) > 0 }

// Covers reports whether the token is for a table. Given a bare id, it reports whether the token is
// for that id in every instance.
func (g *Grant) Covers(table string) bool {
	return !g.Limited() || slices.Contains(g.Tables, table) || slices.Contains(g.Tables, table[strings.LastIndexByte(table, '/')+1:])
}

// Qualify turns a bare id into a whole name, if the token is for just one table of that id.
func (g *Grant) Qualify(table string) string {
	hasID := func(name string) bool { return strings.HasSuffix(name, "/tables/"+table) }
	at := slices.IndexFunc(g.Tables, hasID)
	if at < 0 || g.Covers(table) || slices.ContainsFunc(g.Tables[at+1:], hasID) {
		return table
	}
	return g.Tables[at]
}

type grantKey struct{}

// NewContext returns the context of a request that was made under grant.
func NewContext(ctx context.Context, grant *Grant) context.Context {
	return context.WithValue(ctx, grantKey{}, grant)
}

// FromContext returns a request's grant, or nil if the node checks no tokens.
func FromContext(ctx context.Context) *Grant {
	grant, _ := ctx.Value(grantKey{}).(*Grant)
	return grant
}

// Sees reports whether a listing may show the caller a table, or something that belongs to it.
func Sees(ctx context.Context, table string) bool {
	grant := FromContext(ctx)
	return grant == nil || grant.Covers(table)
}
