// Package certs issues a federation's certificates, and turns them into TLS settings that follow the
// files as they are replaced.
package certs

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"time"

	"github.com/spillway-db/spillway/internal/access/reload"
	"github.com/spillway-db/spillway/internal/base/notify"
)

// The files of a node's directory.
const (
	AuthorityFile = "ca.crt"
	CertFile      = "node.crt"
	KeyFile       = "node.key"
)

// nodeName is the DNS name that marks a certificate as a node's. It is never looked up. Being a single
// label, it is matched by no wildcard that an authority would sign.
const nodeName = "spillway-node"

const (
	expiryNotice     = 30 * 24 * time.Hour
	expiryCheckEvery = 12 * time.Hour
)

// Node is a node's certificate, and the authorities that it trusts.
type Node struct{ files *reload.Value[material] }

type material struct {
	own         tls.Certificate
	authorities *x509.CertPool
	// expires is when the first certificate of the node's chain does.
	expires time.Time
}

// Load reads a node's directory.
func Load(dir string) (*Node, error) {
	files, err := reload.Load(func(contents []string) (*material, error) {
		parsed, err := parse([]byte(contents[0]), []byte(contents[1]), []byte(contents[2]))
		if err != nil {
			return nil, fmt.Errorf("%s: %w", dir, err)
		}
		return parsed, nil
	}, filepath.Join(dir, AuthorityFile), filepath.Join(dir, CertFile), filepath.Join(dir, KeyFile))
	if err != nil {
		return nil, err
	}
	return &Node{files}, nil
}

// parse accepts only files with which this node would accept itself as a peer, in both directions.
func parse(authorityPEM, certPEM, keyPEM []byte) (*material, error) {
	m := &material{authorities: x509.NewCertPool()}
	if !m.authorities.AppendCertsFromPEM(authorityPEM) {
		return nil, fmt.Errorf("%s holds no certificate", AuthorityFile)
	}
	var err error
	if m.own, err = tls.X509KeyPair(certPEM, keyPEM); err != nil {
		return nil, fmt.Errorf("%s and %s: %w", CertFile, KeyFile, err)
	}
	options := x509.VerifyOptions{DNSName: nodeName, Roots: m.authorities, Intermediates: x509.NewCertPool()}
	for _, encoded := range m.own.Certificate[1:] {
		intermediate, err := x509.ParseCertificate(encoded)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", CertFile, err)
		}
		options.Intermediates.AddCert(intermediate)
	}
	for _, usage := range []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth, x509.ExtKeyUsageClientAuth} {
		options.KeyUsages = []x509.ExtKeyUsage{usage}
		chains, err := m.own.Leaf.Verify(options)
		if err != nil {
			return nil, fmt.Errorf("%s must be in date, come from an authority in %s, name %s, and be for both servers and clients: %w",
				CertFile, AuthorityFile, nodeName, err)
		}
		for _, link := range chains[0] {
			if m.expires.IsZero() || link.NotAfter.Before(m.expires) {
				m.expires = link.NotAfter
			}
		}
	}
	return m, nil
}

// Run reloads the files when they change, until ctx ends.
func (n *Node) Run(ctx context.Context, logger *slog.Logger) {
	n.files.Run(ctx, logger, "certificates")
}

// WarnOfExpiry logs twice a day while the certificate is near its end, until ctx ends.
func (n *Node) WarnOfExpiry(ctx context.Context, logger *slog.Logger) {
	for pause := time.Duration(0); notify.Wait(ctx, nil, pause) == nil; pause = expiryCheckEvery {
		if n.Expiring() != nil {
			logger.Warn("the node's certificate is about to expire; renew it with 'spillway certs --renew'", "expires", n.files.Get().expires)
		}
	}
}

// Err returns why the files could not be reloaded, or nil.
func (n *Node) Err() error { return n.files.Err() }

// Expiring says when the node's certificate or its authority runs out, if that is soon or past.
func (n *Node) Expiring() error {
	if expires := n.files.Get().expires; time.Until(expires) < expiryNotice {
		return fmt.Errorf("it or its authority is valid only until %s", expires.UTC().Format(time.RFC3339))
	}
	return nil
}

// Expiry returns when the node's certificate runs out.
func (n *Node) Expiry() time.Time { return n.files.Get().own.Leaf.NotAfter }

// Names reports whether the node's certificate is valid for host.
func (n *Node) Names(host string) bool { return n.files.Get().own.Leaf.VerifyHostname(host) == nil }

// Server returns the settings of the client port and the HTTP port.
func (n *Node) Server() *tls.Config {
	return &tls.Config{
		MinVersion:     tls.VersionTLS12,
		GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return &n.files.Get().own, nil },
	}
}

// Peer returns the settings for either end of one connection between nodes. Each end must show a
// node's certificate. Host names play no part: the peer handshake says which node has answered.
func (n *Node) Peer() *tls.Config {
	m := n.files.Get()
	return &tls.Config{
		MinVersion: tls.VersionTLS13, Certificates: []tls.Certificate{m.own}, SessionTicketsDisabled: true,
		ServerName: nodeName, RootCAs: m.authorities,
		ClientAuth: tls.RequireAndVerifyClientCert, ClientCAs: m.authorities,
		VerifyConnection: func(state tls.ConnectionState) error {
			if len(state.PeerCertificates) == 0 || state.PeerCertificates[0].VerifyHostname(nodeName) != nil {
				return errors.New("the certificate is not a node's")
			}
			return nil
		},
	}
}

// Client returns the settings of a client that trusts the authorities in a file, and no others.
func Client(authorityFile string) (*tls.Config, error) {
	data, err := os.ReadFile(authorityFile)
	if err != nil {
		return nil, err
	}
	authorities := x509.NewCertPool()
	if !authorities.AppendCertsFromPEM(data) {
		return nil, fmt.Errorf("%s holds no certificate", authorityFile)
	}
	return &tls.Config{MinVersion: tls.VersionTLS12, RootCAs: authorities}, nil
}
