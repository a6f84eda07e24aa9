package auth

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/gofrs/flock"

	"github.com/spillway-db/spillway/internal/base/durable"
)

// First returns an admin token, and the contents of a tokens file that holds it alone.
func First(name string) (token string, file []byte, err error) {
	token, line, err := mint(Grant{Name: name, Scope: Admin})
	return token, []byte(emptyFile() + line), err
}

// Create adds a token to a tokens file, which it makes if need be, and returns the token.
func Create(path string, grant Grant) (string, error) {
	token, line, err := mint(grant)
	if err != nil {
		return "", err
	}
	return token, edit(path, func(text string, tokens *Tokens) (string, error) {
		if tokens.byName[grant.Name] != nil {
			return "", fmt.Errorf("%s already has a token named %s; revoke it, or choose another name", path, grant.Name)
		}
		return strings.TrimSuffix(text, "\n") + "\n" + line, nil
	})
}

// Revoke removes a token from a tokens file. It reports whether that was the last admin token for all tables.
func Revoke(path, name string) (lastAdmin bool, err error) {
	if !namePattern.MatchString(name) {
		return false, errors.New("give the token's name, which is the part between its dots")
	}
	err = edit(path, func(text string, tokens *Tokens) (string, error) {
		known := tokens.byName[name]
		if known == nil {
			return "", fmt.Errorf("%s has no token named %s", path, name)
		}
		admins := slices.DeleteFunc(tokens.Grants(), func(g Grant) bool { return !g.Has(Admin) || g.Limited() })
		lastAdmin = len(admins) == 1 && admins[0].Name == name
		return strings.Join(slices.Delete(strings.Split(text, "\n"), known.line, known.line+1), "\n"), nil
	})
	return lastAdmin, err
}

// Grants returns what each token allows, in order of name.
func (t *Tokens) Grants() []Grant {
	var grants []Grant
	for _, name := range slices.Sorted(maps.Keys(t.byName)) {
		grants = append(grants, t.byName[name].Grant)
	}
	return grants
}

// edit replaces a tokens file under a lock, so that no edit can undo a revocation made beside it.
func edit(path string, change func(text string, tokens *Tokens) (string, error)) (err error) {
	if err := checkNotToken(path); err != nil {
		return err
	}
	// Edits through a link and through its target must take the same lock.
	if target, err := filepath.EvalSymlinks(path); err == nil {
		path = target
	}
	// The lock is on the directory: a lock file that root had made would keep out the file's owner.
	lock := flock.New(filepath.Dir(path), flock.SetFlag(os.O_RDONLY))
	if locked, err := lock.TryLock(); err != nil {
		return err
	} else if !locked {
		return fmt.Errorf("another command is changing %s; try again", path)
	}
	defer func() { err = errors.Join(err, lock.Unlock()) }()
	data, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		data = []byte(emptyFile())
	} else if err != nil {
		return err
	}
	tokens, err := parse(path, string(data))
	if err != nil {
		return err
	}
	text, err := change(string(data), tokens)
	if err != nil {
		return err
	}
	return durable.Rewrite(path, []byte(text))
}
