package auth

import (
	"crypto/rand"
	"crypto/sha256"
	"crypto/subtle"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/spillway-db/spillway/internal/access/reload"
)

// A token is tokenPrefix, its name, a dot and 130 random bits. Those cannot be guessed from their
// hash, so the hash need not be slow.
const tokenPrefix = "spillway."

// A tokens file is a header, then a line for each token: name, scope, tables and hash. The hash comes
// last, so a line that was cut short is invalid, and never wider than it was meant to be.
const (
	fileHeader = "spillway tokens, format %d"
	fileFormat = 1
	allTables  = "*"
	hashPrefix = "sha256:"
)

// Tokens is the contents of a tokens file.
type Tokens struct{ byName map[string]*entry }

type entry struct {
	Grant
	// line is the entry's place in the file, from zero.
	line int
}

// Keyring is the tokens of a file that may change.
type Keyring = reload.Value[Tokens]

// Load reads a tokens file.
func Load(path string) (*Keyring, error) {
	if err := checkNotToken(path); err != nil {
		return nil, err
	}
	return reload.Load(func(contents []string) (*Tokens, error) { return parse(path, contents[0]) }, path)
}

// Check returns what a token allows, or nil.
func (t *Tokens) Check(token string) *Grant {
	name, _, _ := strings.Cut(strings.TrimPrefix(token, tokenPrefix), ".")
	hash := sha256.Sum256([]byte(token))
	if known := t.byName[name]; known != nil && subtle.ConstantTimeCompare(hash[:], known.hash[:]) == 1 {
		return &known.Grant
	}
	return nil
}

// Holds reports whether a grant that Check returned, perhaps before a reload, still stands unchanged.
func (t *Tokens) Holds(grant *Grant) bool {
	known := t.byName[grant.Name]
	return known != nil && known.hash == grant.hash && known.Scope == grant.Scope && slices.Equal(known.Tables, grant.Tables)
}

// FromHeader returns the token in an Authorization header, or "".
func FromHeader(value string) string {
	if scheme, token, _ := strings.Cut(value, " "); strings.EqualFold(scheme, "Bearer") {
		return strings.TrimSpace(token)
	}
	return ""
}

// mint returns a new token, and its line for a tokens file.
func mint(grant Grant) (token, line string, err error) {
	if err := grant.validate(); err != nil {
		return "", "", err
	}
	token, tables := tokenPrefix+grant.Name+"."+rand.Text(), allTables
	if grant.Limited() {
		tables = strings.Join(grant.Tables, ",")
	}
	return token, fmt.Sprintf("%s %s %s %s%x\n", grant.Name, grant.Scope, tables, hashPrefix, sha256.Sum256([]byte(token))), nil
}

func emptyFile() string { return fmt.Sprintf(fileHeader+"\n", fileFormat) }

func parse(path, text string) (*Tokens, error) {
	lines := strings.Split(text, "\n")
	var format int
	if _, err := fmt.Sscanf(lines[0], fileHeader, &format); err != nil {
		return nil, fmt.Errorf("%s is not a tokens file; 'spillway token create' makes one", path)
	} else if format != fileFormat {
		return nil, fmt.Errorf("%s has tokens format %d, and this release reads format %d", path, format, fileFormat)
	}
	tokens := &Tokens{byName: make(map[string]*entry)}
	for at, line := range lines {
		fields := strings.Fields(line)
		if at == 0 || len(fields) == 0 || strings.HasPrefix(fields[0], "#") {
			continue
		}
		parsed, err := parseEntry(fields)
		if err == nil && tokens.byName[parsed.Name] != nil {
			err = fmt.Errorf("a second token is named %s", parsed.Name)
		}
		if err != nil {
			return nil, fmt.Errorf("%s, line %d: %w", path, at+1, err)
		}
		parsed.line, tokens.byName[parsed.Name] = at, parsed
	}
	return tokens, nil
}

func parseEntry(fields []string) (*entry, error) {
	if len(fields) != 4 {
		return nil, errors.New("a line holds a name, a scope, tables and a hash")
	}
	scope, err := ParseScope(fields[1])
	if err != nil {
		return nil, err
	}
	parsed := &entry{Grant: Grant{Name: fields[0], Scope: scope}}
	if fields[2] != allTables {
		parsed.Tables = strings.Split(fields[2], ",")
	}
	digits, prefixed := strings.CutPrefix(fields[3], hashPrefix)
	hash, err := hex.DecodeString(digits)
	if !prefixed || err != nil || len(hash) != sha256.Size {
		return nil, fmt.Errorf("a hash is %s and %d hex digits", hashPrefix, 2*sha256.Size)
	}
	parsed.hash = [sha256.Size]byte(hash)
	return parsed, parsed.validate()
}
