package main

import (
	"strings"
	"testing"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
)

func TestACallThatTheNodeLacksIsExplained(t *testing.T) {
	for refusal, older := range map[error]bool{
		status.Error(codes.Unimplemented, "unknown service spillway.wire.Upgrades"):                     true,
		status.Error(codes.Unimplemented, "unknown method Later for service spillway.wire.Admin"):       true,
		status.Error(codes.PermissionDenied, `no token allows "/spillway.wire.Upgrades/FinishUpgrade"`): true,
		status.Error(codes.PermissionDenied, "token t has scope read"):                                  false,
		status.Error(codes.Unimplemented, "Spillway does not support views"):                            false,
	} {
		if got := explainOlderNode(upgradeCommand(), "host:1", refusal); strings.Contains(got.Error(), "host:1 runs an older release") != older {
			t.Errorf("%v became %v", refusal, got)
		}
	}
}
