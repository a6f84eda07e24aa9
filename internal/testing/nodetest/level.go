package nodetest

import (
	"github.com/spillway-db/spillway/internal/node"
	"github.com/spillway-db/spillway/metadata"
)

// AtLevel1 makes Start found a federation like one whose upgrade has not been finished.
func AtLevel1(config *node.Config) { config.FoundingLevel = metadata.Level1 }
