package launch

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"strconv"
)

// A node must find its ports free again when it restarts, so they lie below the range from which
// kernels serve port 0 and outgoing connections. They come in blocks, and listening on a block's first
// port claims it against every other launcher on the machine.
const (
	firstPort  = 20000
	blockPorts = 4
	blocks     = 3000
	blockTries = 200
)

type portBlock struct {
	first int
	claim net.Listener
}

func claimPorts() (portBlock, error) {
	var err error
	for range blockTries {
		block := portBlock{first: firstPort + blockPorts*rand.IntN(blocks)}
		if block.claim, err = net.Listen("tcp", block.address(0)); err != nil {
			continue
		}
		if err = block.probe(); err == nil {
			return block, nil
		}
		err = errors.Join(err, block.claim.Close())
	}
	return portBlock{}, fmt.Errorf("find free loopback ports: %w", err)
}

func (b portBlock) probe() error {
	// A child forked meanwhile would hold a copy of the probe until it had called exec.
	forking.Lock()
	defer forking.Unlock()
	for offset := 1; offset < blockPorts; offset++ {
		listener, err := net.Listen("tcp", b.address(offset))
		if err != nil {
			return err
		}
		if err := listener.Close(); err != nil {
			return err
		}
	}
	return nil
}

func (b portBlock) address(offset int) string { return "127.0.0.1:" + strconv.Itoa(b.first+offset) }
