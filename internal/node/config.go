package node

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"regexp"
	"slices"
	"time"

	"github.com/spillway-db/spillway/internal/cluster/replication"
	"github.com/spillway-db/spillway/internal/query/partitionscan"
	"github.com/spillway-db/spillway/internal/service/eventualread"
	"github.com/spillway-db/spillway/internal/storage/scrub"
	"github.com/spillway-db/spillway/metadata"
	"github.com/spillway-db/spillway/overflow"
)

// Config is a node's settings. Start from DefaultConfig.
type Config struct {
	Data string
	// Listen, Peer and HTTP are the addresses to bind. Port 0 takes a free one.
	Listen, Peer, HTTP string
	// AdvertiseListen and AdvertisePeer are where others reach the node, if not at the bound addresses.
	AdvertiseListen, AdvertisePeer string
	Join                           []string
	// Name is generated and then kept, if empty.
	Name  string
	Roles []metadata.Role
	// Segments is empty to use the federation's store, or one inside Data when founding.
	Segments string
	// Replicas counts only on the node that founds the federation.
	Replicas int
	// FoundingLevel is that of a federation which this node founds. No flag sets it: only tests lower it.
	FoundingLevel metadata.Level
	// ReplaceAfter is how long a node may be down before its copies are made again elsewhere.
	ReplaceAfter time.Duration

	// Certs is a directory of certificates, and Tokens a tokens file. Either may be empty.
	Certs, Tokens string
	// HTTPHosts are more names by which the HTTP port may be reached.
	HTTPHosts []string
	// Insecure lets the node listen beyond loopback without certificates and tokens.
	Insecure bool

	// Memory, if set, is the budget of the whole process. JournalShare and BlockCacheShare size the parts.
	Memory int64

	Overflow        overflow.Config
	BlockCacheBytes int64
	// DiskCacheBytes bounds the local copy of an S3 store.
	DiskCacheBytes int64
	// DiskReserve is the free space at which writes are refused. Zero scales it to the journal and the disk.
	DiskReserve int64
	// DiskQuota, if set, stands in for the size of the data directory's disk.
	DiskQuota int64
	// ScrubRate is in bytes a second, and zero turns the scrub off. ScrubRest is the pause between its passes.
	ScrubRate int64
	ScrubRest time.Duration

	// These four are the fields of partitionscan.Config.
	ScanHeartbeat  time.Duration
	ScanCheckCells int
	ScanChunkBytes int64
	ScanIdle       time.Duration
	// ScanGroup and ScanSlots are for a node with the scan role.
	ScanGroup string
	ScanSlots int

	// Version is that of the binary, for the console and the metrics.
	Version string
	Logger  *slog.Logger
}

// DefaultConfig returns the settings of a node started without flags.
func DefaultConfig() Config {
	return Config{
		Data: "./spillway-data", Listen: "127.0.0.1:8086", Peer: "127.0.0.1:8087", HTTP: "127.0.0.1:8088",
		Roles:    []metadata.Role{metadata.RoleData, metadata.RoleMetadata, metadata.RoleBalancer},
		Replicas: 3, FoundingLevel: metadata.NewestLevel, ReplaceAfter: replication.DefaultReplaceAfter,
		Overflow: overflow.DefaultConfig(), BlockCacheBytes: 256 << 20, DiskCacheBytes: 4 << 30,
		ScrubRate: scrub.DefaultRate, ScrubRest: scrub.DefaultRest,
		ScanHeartbeat: partitionscan.DefaultHeartbeat, ScanCheckCells: partitionscan.DefaultCheckCells, ScanChunkBytes: partitionscan.MaxChunkBytes,
		ScanIdle: partitionscan.DefaultIdle, ScanSlots: eventualread.DefaultSlots, Logger: slog.Default(),
	}
}

const (
	minSize = 1 << 20
	// maxJournalSize bounds the log that a restart replays.
	maxJournalSize = 4 << 30
	minDiskQuota   = 16 << 20
	maxDiskReserve = 1 << 50
	minScrubRate   = 1 << 10
	maxReplicas    = 9
)

var (
	allRoles  = []metadata.Role{metadata.RoleData, metadata.RoleMetadata, metadata.RoleBalancer, metadata.RoleScan}
	validName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._-]{0,62}$`)
)

func (c *Config) validate() error {
	var problems []error
	require := func(holds bool, format string, args ...any) {
		if !holds {
			problems = append(problems, fmt.Errorf(format, args...))
		}
	}
	require(c.Data != "", "--data must name a directory")
	require(c.Name == "" || validName.MatchString(c.Name), "--name %q must be up to 63 letters, digits, dots, hyphens and underscores", c.Name)
	require(len(c.Roles) > 0, "--roles must name at least one of %v", allRoles)
	for _, role := range c.Roles {
		require(slices.Contains(allRoles, role), "--roles: %q is not one of %v", role, allRoles)
	}
	for _, address := range c.Join {
		_, _, err := net.SplitHostPort(address)
		require(err == nil, "--join: %q is not HOST:PORT", address)
	}
	require(c.Replicas >= 1 && c.Replicas <= maxReplicas, "--replicas must be from 1 to %d", maxReplicas)
	require(c.Overflow.JournalSize >= minSize && c.Overflow.JournalSize <= maxJournalSize, "--journal-size must be from 1MiB to 4GiB")
	require(c.Overflow.PartitionSize >= minSize, "--partition-size must be at least 1MiB")
	require(c.Overflow.MaxAge >= time.Second, "--journal-age must be at least 1s")
	require(c.ReplaceAfter > 0, "--replace-after must be positive")
	require(c.ScrubRate == 0 || c.ScrubRate >= minScrubRate, "--scrub-rate must be 0, or at least 1KiB")
	require(c.ScrubRate == 0 || c.ScrubRest > 0, "--scrub-rest must be positive")
	require(c.ScanHeartbeat > 0, "--scan-heartbeat must be positive")
	require(c.ScanCheckCells > 0, "--scan-check-cells must be positive")
	require(c.ScanChunkBytes > 0 && c.ScanChunkBytes <= partitionscan.MaxChunkBytes, "--scan-chunk-size must be from 1 byte to 2MiB")
	require(c.ScanIdle > 0, "--scan-idle must be positive")
	require(c.ScanSlots > 0, "--scan-slots must be positive")
	require(c.ScanGroup == "" || (c.has(metadata.RoleScan) && validName.MatchString(c.ScanGroup)),
		"--scan-group needs the scan role, and up to 63 letters, digits, dots, hyphens and underscores")
	require(c.Memory == 0 || c.Memory >= minMemory, "--memory must be at least 256MiB")
	require(c.Memory < minMemory || (c.Overflow.JournalSize <= shareLeeway*c.JournalShare() && c.BlockCacheBytes <= shareLeeway*c.BlockCacheShare()),
		"--memory must be at least %d times --journal-size and %d times --block-cache", journalShare/shareLeeway, blockCacheShare/shareLeeway)
	require(c.BlockCacheBytes >= minSize, "--block-cache must be at least 1MiB")
	require(c.DiskCacheBytes >= 0, "--disk-cache must not be negative")
	require(c.DiskReserve == 0 || (c.DiskReserve >= minSize && c.DiskReserve <= maxDiskReserve), "--disk-reserve must be from 1MiB to 1PiB")
	require(c.DiskQuota == 0 || (c.DiskQuota >= minDiskQuota && c.DiskQuota/2 > c.DiskReserve), "--disk-quota must be at least 16MiB, and over twice --disk-reserve")
	for _, pair := range [][3]string{{"listen", c.AdvertiseListen, c.Listen}, {"peer", c.AdvertisePeer, c.Peer}} {
		_, _, err := net.SplitHostPort(cmp.Or(pair[1], pair[2]))
		require(err == nil, "--%s or --advertise-%[1]s: %q is not HOST:PORT", pair[0], cmp.Or(pair[1], pair[2]))
	}
	host, _, err := net.SplitHostPort(cmp.Or(c.AdvertisePeer, c.Peer))
	require(err != nil || (host != "" && !net.ParseIP(host).IsUnspecified()),
		"other nodes cannot dial %q; give --advertise-peer the address at which they reach this one", cmp.Or(c.AdvertisePeer, c.Peer))
	return errors.Join(append(problems, c.checkExposure())...)
}

func (c *Config) has(role metadata.Role) bool { return slices.Contains(c.Roles, role) }
