package auth

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/spillway-db/spillway/internal/testing/testutil"
)

func create(t testing.TB, path string, grant Grant) string {
	t.Helper()
	token, err := Create(path, grant)
	testutil.Must(t, err)
	return token
}

// settle polls until the keyring has judged the file as it now is.
func settle(keyring *Keyring) error {
	if _, err := keyring.Poll(); err != nil {
		return err
	}
	_, err := keyring.Poll()
	return err
}

func TestTokensAreStoredHashedAndFollowTheirFile(t *testing.T) {
	path := filepath.Join(t.TempDir(), "tokens")
	first := create(t, path, Grant{Name: "first", Scope: Read | Write, Tables: []string{"a", "projects/p/instances/i/tables/b"}})
	keyring, err := Load(path)
	testutil.Must(t, err)
	grant := keyring.Get().Check(first)
	if grant == nil || !grant.Has(Write) || grant.Has(Admin) || len(grant.Tables) != 2 {
		t.Fatalf("the token allows %+v", grant)
	}
	for _, wrong := range []string{"", "first", first[:len(first)-1], first + "A", strings.TrimPrefix(first, tokenPrefix)} {
		if keyring.Get().Check(wrong) != nil {
			t.Errorf("%q was accepted", wrong)
		}
	}
	if _, err := Create(path, Grant{Name: "first", Scope: Admin}); err == nil {
		t.Error("a token was replaced")
	}
	stored, err := os.ReadFile(path)
	testutil.Must(t, err)
	if strings.Contains(string(stored), first[len(first)-20:]) {
		t.Error("the file holds the secret")
	}

	_, revokeErr := Revoke(path, "first")
	testutil.Must(t, revokeErr)
	second := create(t, path, Grant{Name: "first", Scope: grant.Scope, Tables: grant.Tables})
	if changed, err := keyring.Poll(); changed || err != nil {
		t.Fatalf("a file that may still be being written was judged: %v", err)
	}
	testutil.Must(t, settle(keyring))
	if tokens := keyring.Get(); tokens.Check(first) != nil || tokens.Check(second) == nil || tokens.Holds(grant) {
		t.Error("the old token outlived its replacement")
	}
}

func TestBadFileKeepsTheOldTokensAndIsNotQuoted(t *testing.T) {
	path := filepath.Join(t.TempDir(), "tokens")
	token := create(t, path, Grant{Name: "one", Scope: Read, Tables: []string{"a"}})
	keyring, err := Load(path)
	testutil.Must(t, err)
	data, err := os.ReadFile(path)
	testutil.Must(t, err)
	good := string(data)
	line := strings.TrimPrefix(good, emptyFile())
	bad := []string{"", token, good + token, good + line, strings.Replace(good, "format 1", "format 2", 1)}
	for at := range 4 {
		fields := strings.Fields(line)
		fields[2], fields[at] = "a", token+"!"
		bad = append(bad, emptyFile()+strings.Join(fields, " "))
	}
	for cut := len(emptyFile()) + 1; cut < len(good)-1; cut++ {
		bad = append(bad, good[:cut])
	}
	for _, text := range bad {
		testutil.Must(t, os.WriteFile(path, []byte(text), 0o600))
		if err := settle(keyring); err == nil || strings.Contains(err.Error(), token) {
			t.Fatalf("%q: %v", text, err)
		}
		if err := settle(keyring); err != nil || keyring.Get().Check(token) == nil {
			t.Fatalf("%q was reported twice, or displaced the old tokens: %v", text, err)
		}
	}
	testutil.Must(t, os.Remove(path))
	if settle(keyring) == nil || keyring.Get().Check(token) == nil {
		t.Error("a missing file went unreported, or displaced the old tokens")
	}
	if _, err := ReadToken(token); err == nil || strings.Contains(err.Error(), token) {
		t.Errorf("a token given as a path: %v", err)
	}
}

func TestGrantsCoverTheirOwnTables(t *testing.T) {
	const here, there = "projects/p/instances/i/tables/", "projects/p/instances/j/tables/"
	grant := Grant{Tables: []string{"any", here + "one", here + "two", there + "two"}}
	for name, want := range map[string]bool{
		"any": true, here + "any": true, there + "any": true, here + "many": false, here + "any2": false, "": false,
		"one": true, here + "one": true, there + "one": false, "two": false, there + "two": true,
	} {
		if grant.Covers(grant.Qualify(name)) != want {
			t.Errorf("covers %q should be %t", name, want)
		}
	}
	for _, tables := range [][]string{{""}, {"*"}, {"a b"}, {"a,b"}, {"projects/p\n/instances/i/tables/t"}} {
		if _, _, err := mint(Grant{Name: "n", Scope: Read, Tables: tables}); err == nil {
			t.Errorf("a token was made for %q", tables)
		}
	}
}

func BenchmarkCheck(b *testing.B) {
	token, file, err := First("admin")
	testutil.Must(b, err)
	tokens, err := parse("tokens", string(file))
	testutil.Must(b, err)
	b.ReportAllocs()
	for header := "Bearer " + token; b.Loop(); {
		if tokens.Check(FromHeader(header)) == nil {
			b.Fatal("refused")
		}
	}
}
