package main

import (
	"errors"
	"path/filepath"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/spillway-db/spillway/internal/access/certs"
)

const maxCertDays = 3650

func certsCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "certs",
		Short: "Make the certificates and the first token that secure a federation",
		Long: `Make an authority, a certificate for the nodes and an admin token, in a new directory that only
you can read. Nothing that exists is overwritten.

With --renew, replace the nodes' certificate and key, and leave the rest. Running nodes take up
the new files within two seconds of their arrival.`,
		Example: `  spillway certs --hosts 10.0.0.1,10.0.0.2,db.example.com
  spillway certs --renew`,
		Args: exactArgs(),
	}
	dir := cmd.Flags().String("dir", "certs", "the `DIR` to fill")
	hosts := cmd.Flags().StringSlice("hosts", nil, "the names and addresses that clients will dial, as `HOST,...`; loopback is always included")
	days := cmd.Flags().Int("days", 730, "the nodes' certificate lasts `N` days")
	renew := cmd.Flags().Bool("renew", false, "replace the nodes' certificate, for the same hosts unless --hosts is given")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if *days < 1 || *days > maxCertDays {
			return errors.New("--days must be from 1 to 3650")
		}
		issue, advise := certs.Create, printCertsUse
		if *renew {
			issue, advise = certs.Renew, printRenewal
		}
		issued, err := issue(*dir, *hosts, time.Duration(*days)*24*time.Hour)
		if err != nil {
			return err
		}
		out := newPrinter(cmd.OutOrStdout())
		out.printf("The nodes' certificate is for %s, until %s.\n\n", strings.Join(issued.Hosts, ", "), issued.Expires.Format(time.DateOnly))
		advise(out, *dir)
		return out.err
	}
	return cmd
}

func printCertsUse(out *printer, dir string) {
	node := filepath.Join(dir, certs.NodeDir)
	out.printf("Copy %s to each machine, and start its node with:\n  spillway serve --certs %[1]s --tokens %s\n\n", node, filepath.Join(node, certs.TokensFile))
	out.printf("Run commands with:\n  export SPILLWAY_CA=%s SPILLWAY_TOKEN_FILE=%s\n\n", filepath.Join(dir, certs.AuthorityFile), filepath.Join(dir, certs.AdminTokenFile))
	out.printf("Keep %s off the nodes. Only --renew needs it.\n", filepath.Join(dir, certs.AuthorityKeyFile))
}

func printRenewal(out *printer, dir string) {
	out.printf("Copy %s and %s from %s to each node's --certs. No restart is needed.\n", certs.CertFile, certs.KeyFile, filepath.Join(dir, certs.NodeDir))
}
