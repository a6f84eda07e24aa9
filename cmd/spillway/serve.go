package main

import (
	"context"
	"errors"
	"log/slog"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/spillway-db/spillway/internal/access/memorybudget"
	"github.com/spillway-db/spillway/internal/node"
	"github.com/spillway-db/spillway/metadata"
)

func serveCommand() *cobra.Command {
	config, level := node.DefaultConfig(), slog.LevelInfo
	cmd := &cobra.Command{
		Use:   "serve",
		Short: "Run a node",
		Long: `Run a node until SIGTERM or SIGINT.

A new node without --join founds a federation. The same command line restarts a node.
Every flag is also a variable: SPILLWAY_JOURNAL_SIZE stands in for --journal-size.`,
		Example: `  # A lone node, with everything in ./spillway-data
  spillway serve

  # The first and second of several machines that share a mount
  export SPILLWAY_CERTS=certs/node SPILLWAY_TOKENS=certs/node/tokens   # from spillway certs
  spillway serve --listen 10.0.0.1:8086 --peer 10.0.0.1:8087 --segments /mnt/shared/spillway
  spillway serve --listen 10.0.0.2:8086 --peer 10.0.0.2:8087 --join 10.0.0.1:8087`,
		Args: exactArgs(),
		RunE: func(cmd *cobra.Command, _ []string) error {
			if !cmd.Flags().Changed("journal-size") {
				config.Overflow.JournalSize = config.JournalShare()
			}
			if !cmd.Flags().Changed("block-cache") && config.Memory > 0 {
				config.BlockCacheBytes = config.BlockCacheShare()
			}
			config.Logger = slog.New(slog.NewTextHandler(cmd.ErrOrStderr(), &slog.HandlerOptions{Level: level}))
			config.Version = version()
			return serve(cmd.Context(), config)
		},
	}
	flags := cmd.Flags()
	flags.SortFlags = false
	addNodeFlags(flags, &config)
	flags.TextVar(&level, "log-level", level, "the least `LEVEL` to log: debug, info, warn or error")
	flags.VisitAll(allowEnvironment)
	return cmd
}

func addNodeFlags(flags *pflag.FlagSet, c *node.Config) {
	flags.StringVar(&c.Data, "data", c.Data, "the `DIR` for this node's state")
	flags.StringVar(&c.Listen, "listen", c.Listen, "the `HOST:PORT` for clients and commands")
	flags.StringVar(&c.Peer, "peer", c.Peer, "the `HOST:PORT` for all traffic between nodes")
	flags.StringVar(&c.HTTP, "http", c.HTTP, "the `HOST:PORT` for the console, /metrics, /healthz and /readyz")
	flags.StringVar(&c.AdvertiseListen, "advertise-listen", "", "the `HOST:PORT` at which clients reach this node, if not --listen")
	flags.StringVar(&c.AdvertisePeer, "advertise-peer", "", "the `HOST:PORT` at which other nodes reach this one, if not --peer")
	flags.StringSliceVar(&c.Join, "join", nil, "the --peer addresses of a running federation, as `PEER,...`")
	flags.StringVar(&c.Certs, "certs", "", "use TLS on every port, with the ca.crt, node.crt and node.key in `DIR`")
	flags.StringVar(&c.Tokens, "tokens", "", "require of every caller one of the tokens in `FILE`")
	flags.StringSliceVar(&c.HTTPHosts, "http-hosts", nil, "more names by which the HTTP port may be reached, as `HOST,...`")
	flags.BoolVar(&c.Insecure, "insecure", false, "listen beyond loopback even without --certs and --tokens")
	flags.StringVar(&c.Name, "name", "", "this node's `NAME` (default generated, then kept)")
	flags.Var((*rolesValue)(&c.Roles), "roles", "any of data, metadata, balancer and scan")
	flags.StringVar(&c.Segments, "segments", "", "the segment store: a `DIR` or s3://BUCKET/PREFIX (default the federation's, or inside --data)")
	flags.IntVar(&c.Replicas, "replicas", c.Replicas, "keep `N` copies of each journal and of the metadata index; fixed at the founding")
	flags.DurationVar(&c.ReplaceAfter, "replace-after", c.ReplaceAfter, "how long a node may be down before its copies are made again elsewhere")
	flags.Var((*sizeValue)(&c.Memory), "memory", "the most memory to use; it scales --journal-size and --block-cache (default sizes for 2GiB, without a limit)")
	flags.Var((*sizeValue)(&c.Overflow.JournalSize), "journal-size", "the size at which a journal overflows")
	flags.DurationVar(&c.Overflow.MaxAge, "journal-age", c.Overflow.MaxAge, "the longest that a write may take to reach a segment")
	flags.Var((*sizeValue)(&c.Overflow.PartitionSize), "partition-size", "the stored size at which a partition splits")
	flags.Var((*sizeValue)(&c.BlockCacheBytes), "block-cache", "memory for blocks of segments")
	flags.Var((*sizeValue)(&c.DiskCacheBytes), "disk-cache", "local disk for copies of segments in S3")
	flags.Var((*sizeValue)(&c.DiskReserve), "disk-reserve", "the free disk space at which writes are refused (default 8 journals, at most a fifth of the disk)")
	flags.Var((*sizeValue)(&c.DiskQuota), "disk-quota", "treat --data as a disk of this size (default its file system's)")
	flags.Var((*sizeValue)(&c.ScrubRate), "scrub-rate", "how much to read back each second in search of damage; 0 turns that off")
	flags.DurationVar(&c.ScrubRest, "scrub-rest", c.ScrubRest, "the pause between two passes of that scrub")
	flags.DurationVar(&c.ScanHeartbeat, "scan-heartbeat", c.ScanHeartbeat, "the longest silence in a scan")
	flags.IntVar(&c.ScanCheckCells, "scan-check-cells", c.ScanCheckCells, "a scan looks at the clock every `N` cells")
	flags.Var((*sizeValue)(&c.ScanChunkBytes), "scan-chunk-size", "the most that a scan sends at once, apart from a whole row")
	flags.DurationVar(&c.ScanIdle, "scan-idle", c.ScanIdle, "how long a scan keeps its snapshot while its reader takes nothing")
	flags.StringVar(&c.ScanGroup, "scan-group", "", "the `GROUP` whose eventual scans this scan server takes (default those that name none)")
	flags.IntVar(&c.ScanSlots, "scan-slots", c.ScanSlots, "a scan server reads for `N` scans at once")
}

// rolesValue is a flag for a list of roles. The node checks their names.
type rolesValue []metadata.Role

func (*rolesValue) Type() string { return "LIST" }

func (r *rolesValue) Set(text string) error {
	*r = nil
	for role := range strings.FieldsFuncSeq(text, func(c rune) bool { return c == ',' || c == ' ' }) {
		*r = append(*r, metadata.Role(role))
	}
	return nil
}

func (r *rolesValue) String() string {
	names := make([]string, len(*r))
	for i, role := range *r {
		names[i] = string(role)
	}
	return strings.Join(names, ",")
}

// serve runs a node until ctx ends or the node fails.
func serve(ctx context.Context, config node.Config) error {
	go memorybudget.TuneCollector(ctx)
	running, err := node.Start(ctx, config)
	if err != nil && ctx.Err() != nil {
		config.Logger.Info("stopped while starting", "cause", err)
		return nil //nolint:nilerr // The operator asked for the stop, so it is no failure.
	} else if err != nil {
		return err
	}
	for ready := running.Ready(); ; ready = nil {
		select {
		case <-ready:
			config.Logger.Info("ready", "name", running.Name(), "version", version(),
				"listen", running.ListenAddress(), "peer", running.PeerAddress(), "http", running.HTTPAddress())
		case <-ctx.Done():
			config.Logger.Info("stopping")
			return errors.Join(running.Err(), running.Close())
		case <-running.Failed():
			if errors.Is(running.Err(), node.ErrRemoved) {
				// The operator asked for this, and a supervisor would answer a failure with restarts.
				config.Logger.Info("stopping", "cause", running.Err())
				return running.Close()
			}
			return errors.Join(running.Err(), running.Close())
		}
	}
}
