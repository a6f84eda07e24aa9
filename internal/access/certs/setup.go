package certs

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/spillway-db/spillway/internal/access/auth"
	"github.com/spillway-db/spillway/internal/base/durable"
)

// What Create makes, beside AuthorityFile. NodeDir holds all that a node needs, and nothing that would
// let it issue certificates.
const (
	AuthorityKeyFile = "ca.key"
	AdminTokenFile   = "admin.token"
	NodeDir          = "node"
	TokensFile       = "tokens"
)

// Issued describes a node's new certificate.
type Issued struct {
	Hosts   []string
	Expires time.Time
}

// Create fills dir, which must be absent or empty, with an authority, a certificate for nodes and a
// first token. The directory appears whole or not at all.
func Create(dir string, hosts []string, life time.Duration) (issued Issued, err error) {
	if dir, err = filepath.Abs(dir); err != nil {
		return issued, err
	}
	if entries, err := os.ReadDir(dir); len(entries) > 0 {
		return issued, fmt.Errorf("%s is not empty, and nothing in it was changed; give --renew to replace the nodes' certificate, or choose another directory", dir)
	} else if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return issued, err
	}
	authority, err := newAuthority(time.Now())
	if err != nil {
		return issued, err
	}
	node, issued, err := issue(authority, hosts, life)
	if err != nil {
		return issued, err
	}
	secret, tokens, err := auth.First("admin")
	if err != nil {
		return issued, err
	}
	return issued, publish(dir, map[string][]byte{
		AuthorityFile: authority.cert, AuthorityKeyFile: authority.key, AdminTokenFile: []byte(secret + "\n"),
		filepath.Join(NodeDir, AuthorityFile): authority.cert, filepath.Join(NodeDir, TokensFile): tokens,
		filepath.Join(NodeDir, CertFile): node.cert, filepath.Join(NodeDir, KeyFile): node.key,
	})
}

// publish makes dir, with files that only their owner can read.
func publish(dir string, files map[string][]byte) (err error) {
	parent := filepath.Dir(dir)
	if err := durable.MkdirAll(parent); err != nil {
		return err
	}
	draft, err := os.MkdirTemp(parent, ".certs-")
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(draft)) }()
	for name, data := range files {
		path := filepath.Join(draft, name)
		if err := errors.Join(durable.MkdirAll(filepath.Dir(path)), durable.WriteFile(path, data)); err != nil {
			return err
		}
	}
	// Both fail if the directory has gained a file meanwhile.
	if err := os.Remove(dir); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if err := os.Rename(draft, dir); err != nil {
		return err
	}
	return durable.Sync(parent)
}

// Renew replaces the nodes' certificate and key in a directory that Create made. Without hosts, the
// new certificate is for those of the old.
func Renew(dir string, hosts []string, life time.Duration) (issued Issued, err error) {
	var authority pair
	if authority.cert, err = os.ReadFile(filepath.Join(dir, AuthorityFile)); err != nil {
		return issued, err
	}
	if authority.key, err = os.ReadFile(filepath.Join(dir, AuthorityKeyFile)); err != nil {
		return issued, err
	}
	certPath := filepath.Join(dir, NodeDir, CertFile)
	if len(hosts) == 0 {
		if hosts, err = readHosts(certPath); err != nil {
			return issued, fmt.Errorf("give --hosts, since the old certificate cannot be read: %w", err)
		}
	}
	node, issued, err := issue(authority, hosts, life)
	if err != nil {
		return issued, err
	}
	if err := durable.Rewrite(filepath.Join(dir, NodeDir, KeyFile), node.key); err != nil {
		return issued, err
	}
	return issued, durable.Rewrite(certPath, node.cert)
}

func readHosts(path string) ([]string, error) {
	data, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	block, _ := pem.Decode(data)
	if block == nil {
		return nil, fmt.Errorf("%s holds no certificate", path)
	}
	cert, err := x509.ParseCertificate(block.Bytes)
	if err != nil {
		return nil, err
	}
	return hostsOf(cert), nil
}

// issue makes a node's certificate, and checks that a node would load it.
func issue(authority pair, hosts []string, life time.Duration) (pair, Issued, error) {
	signer, err := tls.X509KeyPair(authority.cert, authority.key)
	if err != nil {
		return pair{}, Issued{}, fmt.Errorf("%s and %s: %w", AuthorityFile, AuthorityKeyFile, err)
	}
	template, err := nodeTemplate(hosts, time.Now(), life)
	if err != nil {
		return pair{}, Issued{}, err
	}
	node, err := sign(template, &signer)
	if err != nil {
		return pair{}, Issued{}, err
	}
	loaded, err := parse(authority.cert, node.cert, node.key)
	if err != nil {
		return pair{}, Issued{}, err
	}
	return node, Issued{Hosts: hostsOf(template), Expires: loaded.expires}, nil
}
