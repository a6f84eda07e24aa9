package certs

import (
	"crypto/tls"
	"crypto/x509"
	"io/fs"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/spillway-db/spillway/internal/cluster/peer"
	"github.com/spillway-db/spillway/internal/testing/testutil"
)

const year = 365 * 24 * time.Hour

func setUp(t *testing.T, hosts ...string) (string, *Node) {
	t.Helper()
	dir := t.TempDir()
	_, err := Create(dir, hosts, year)
	testutil.Must(t, err)
	node, err := Load(filepath.Join(dir, NodeDir))
	testutil.Must(t, err)
	return dir, node
}

func (n *Node) settle() error {
	if _, err := n.files.Poll(); err != nil {
		return err
	}
	_, err := n.files.Poll()
	return err
}

// issueOther returns a certificate from dir's authority that is a node's but for change.
func issueOther(t *testing.T, dir string, change func(*x509.Certificate)) pair {
	t.Helper()
	authority, err := tls.LoadX509KeyPair(filepath.Join(dir, AuthorityFile), filepath.Join(dir, AuthorityKeyFile))
	testutil.Must(t, err)
	template, err := nodeTemplate(nil, time.Now(), year)
	testutil.Must(t, err)
	change(template)
	issued, err := sign(template, &authority)
	testutil.Must(t, err)
	return issued
}

func asClient(c *x509.Certificate) { c.DNSNames = []string{"app.example", "*.example"} }
func expired(c *x509.Certificate)  { c.NotAfter = time.Now().Add(-time.Minute) }

func TestCreateIsPrivateAndOverwritesNothing(t *testing.T) {
	dir, node := setUp(t, "db.example", "192.0.2.1")
	testutil.Must(t, filepath.Walk(dir, func(path string, info fs.FileInfo, err error) error {
		if err == nil && info.Mode().Perm()&0o077 != 0 {
			t.Errorf("%s has mode %v", path, info.Mode())
		}
		return err
	}))
	before := node.files.Get()
	if _, err := Create(dir, nil, year); err == nil || node.settle() != nil || node.files.Get() != before {
		t.Errorf("a second Create changed the directory: %v", err)
	}
	if _, err := Create(t.TempDir(), []string{"db.example:8086"}, year); err == nil {
		t.Error("a host with a port was accepted")
	}
	_, err := Renew(dir, nil, year)
	testutil.Must(t, err)
	testutil.Must(t, node.settle())
	if node.files.Get() == before || !node.Names("db.example") || !node.Names("192.0.2.1") || node.Names("other.example") {
		t.Error("the renewed certificate is not in use, or is for other hosts")
	}
}

func TestBadFilesKeepTheOldCertificate(t *testing.T) {
	dir, node := setUp(t)
	foreign, _ := setUp(t)
	before, fine := node.files.Get(), issueOther(t, dir, func(*x509.Certificate) {})
	for name, files := range map[string]pair{
		"a client's":          issueOther(t, dir, asClient),
		"expired":             issueOther(t, dir, expired),
		"for servers only":    issueOther(t, dir, func(c *x509.Certificate) { c.ExtKeyUsage = c.ExtKeyUsage[:1] }),
		"another authority's": issueOther(t, foreign, func(*x509.Certificate) {}),
		"with another key":    {fine.cert, issueOther(t, dir, asClient).key},
		"swapped":             {fine.key, fine.cert},
		"empty":               {},
	} {
		testutil.Must(t, os.WriteFile(filepath.Join(dir, NodeDir, CertFile), files.cert, 0o600))
		testutil.Must(t, os.WriteFile(filepath.Join(dir, NodeDir, KeyFile), files.key, 0o600))
		if err := node.settle(); err == nil || node.files.Get() != before || strings.Contains(err.Error(), strings.Split(string(fine.key), "\n")[1]) {
			t.Errorf("a certificate that is %s: %v", name, err)
		}
	}
}

func TestOnlyNodesPassOnThePeerPort(t *testing.T) {
	dir, node := setUp(t)
	foreign, _ := setUp(t)
	// holding is an end that trusts the authority, and shows the given certificates.
	holding := func(pairs ...pair) peer.Security {
		config := &tls.Config{RootCAs: node.files.Get().authorities, ServerName: nodeName}
		for _, p := range pairs {
			own, err := tls.X509KeyPair(p.cert, p.key)
			testutil.Must(t, err)
			config.Certificates = append(config.Certificates, own)
		}
		return config.Clone
	}
	start := func(security peer.Security) *peer.Network {
		listener, err := net.Listen("tcp", "127.0.0.1:0")
		testutil.Must(t, err)
		network := peer.New(listener, peer.Config{Federation: "f", Node: "n", Security: security, Logger: slog.New(slog.DiscardHandler)})
		t.Cleanup(func() { testutil.Must(t, network.Close()) })
		return network
	}
	member := start(node.Peer)
	for name, test := range map[string]struct {
		security peer.Security
		admitted bool
	}{
		"a node":                   {holding(issueOther(t, dir, func(*x509.Certificate) {})), true},
		"a client":                 {holding(issueOther(t, dir, asClient)), false},
		"an expired node":          {holding(issueOther(t, dir, expired)), false},
		"another authority's node": {holding(issueOther(t, foreign, func(*x509.Certificate) {})), false},
		"no certificate":           {holding(), false},
		"no TLS":                   {nil, false},
	} {
		other := start(test.security)
		for _, ends := range [][2]*peer.Network{{other, member}, {member, other}} {
			_, err := ends[0].Identify(t.Context(), ends[1].Address("n"))
			if (err == nil) != test.admitted || (test.security == nil && !strings.Contains(err.Error(), "--certs")) {
				t.Errorf("%s, dialing %t: %v", name, ends[0] == other, err)
			}
		}
	}
}
