//go:build long

package test

import "testing"

func TestLongManyKillsLoseNoAcknowledgedWrite(t *testing.T) {
	t.Run("one node", func(t *testing.T) { killAgainAndAgain(t, 1, 40) })
	t.Run("three nodes", func(t *testing.T) { killAgainAndAgain(t, 3, 20) })
}

func TestLongKillingAllNodesAtOnceLosesNoAcknowledgedWrite(t *testing.T) {
	t.Parallel()
	killAgainAndAgain(t, 3, 4)
}
