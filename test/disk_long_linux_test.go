//go:build long

package test

import (
	"bytes"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"google.golang.org/grpc/codes"

	"github.com/spillway-db/spillway/internal/testing/testutil"
)

// privateMounts marks the copy of the test binary that has a mount namespace of its own.
const privateMounts = "TEST_HAS_PRIVATE_MOUNTS"

// onSmallDisk runs the test again in a private mount namespace, where it calls body with a tmpfs.
func onSmallDisk(t *testing.T, body func(disk string)) {
	t.Parallel()
	if os.Getenv(privateMounts) != "" {
		disk := t.TempDir()
		if err := syscall.Mount("tmpfs", disk, "tmpfs", 0, "size=96m"); err != nil {
			t.Skipf("cannot mount a tmpfs: %v", err)
		}
		t.Cleanup(func() { testutil.Must(t, syscall.Unmount(disk, syscall.MNT_DETACH)) })
		body(disk)
		return
	}
	cmd := exec.CommandContext(t.Context(), os.Args[0], "-test.run=^"+t.Name()+"$", "-test.v")
	cmd.Env = append(os.Environ(), privateMounts+"=1", builtBinary+"="+binary(t))
	cmd.SysProcAttr = &syscall.SysProcAttr{
		Cloneflags:  syscall.CLONE_NEWUSER | syscall.CLONE_NEWNS,
		UidMappings: []syscall.SysProcIDMap{{HostID: os.Getuid(), Size: 1}},
		GidMappings: []syscall.SysProcIDMap{{HostID: os.Getgid(), Size: 1}},
	}
	output, err := cmd.CombinedOutput()
	switch {
	case cmd.Process == nil:
		t.Skipf("cannot make a private mount namespace: %v", err)
	case err != nil:
		t.Fatalf("%v\n%s", err, output)
	case bytes.Contains(output, []byte("--- SKIP")):
		t.Skipf("%s", output)
	}
}

// fillUp takes a disk's last byte, as another program might.
func fillUp(t *testing.T, disk string) {
	file, err := os.OpenFile(filepath.Join(disk, "filler"), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	testutil.Must(t, err)
	for block := make([]byte, 1<<20); err == nil; {
		_, err = file.Write(block)
	}
	if !errors.Is(err, syscall.ENOSPC) {
		t.Fatal(err)
	}
	testutil.Must(t, file.Close())
}

func TestLongLoneNodeSurvivesADiskFilledToTheLastByte(t *testing.T) {
	onSmallDisk(t, func(disk string) {
		f := startFederation(t, 0)
		node := f.add("--data", filepath.Join(disk, "data"), "--segments", filepath.Join(disk, "segments"))
		tr := f.newTraffic()
		tr.writes(node, 8<<10, 0)
		tr.awaitRows(300)
		tr.stop()

		fillUp(t, disk)
		f.operate(node).awaitWarning("Node n1 is out of disk space")
		requireCode(t, tr.write(patience(t), f.bare(node), "00", 100), codes.ResourceExhausted)
		tr.verify(node)

		// The space that the node set aside lets it start once more.
		f.kill(node)
		fillUp(t, disk)
		f.start(node)
		tr.verify(node)

		// Without that it waits, and does not exit.
		testutil.Must(t, node.Pause())
		fillUp(t, disk)
		f.stop(node)
		fillUp(t, disk)
		testutil.Must(t, node.Start())
		testutil.Eventually(t, limit, func() error {
			printed, err := f.try(node, "status")
			return expect(strings.Contains(printed, "has closed a replica"), "status says %s%v", printed, err)
		})
		testutil.Must(t, os.Remove(filepath.Join(disk, "filler")))
		testutil.Must(t, node.AwaitReady(patience(t)))
		f.operate(node).awaitNoWarning("disk space")
		tr.writes(node, 8<<10, 0)
		tr.awaitRows(300)
		tr.verify(node)
		f.run(node, "check")
	})
}

func TestLongFollowerSurvivesADiskFilledToTheLastByte(t *testing.T) {
	onSmallDisk(t, func(disk string) {
		f := startFederation(t, 2)
		through, victim := f.Nodes[0], f.add("--data", filepath.Join(disk, "data"))
		op := f.operate(through)
		op.awaitWhole(3)
		tr := f.newTraffic()
		tr.reads(through)
		tr.writesOrRefusals(through, 16<<10)
		tr.awaitRows(100)

		tr.await(func() error {
			fillUp(t, disk)
			return expect(warns(op.status(), "Node n3 has closed a replica"), "no replica has run out of space")
		})
		tr.awaitRows(300)
		testutil.Must(t, os.Remove(filepath.Join(disk, "filler")))
		op.awaitNoWarning("disk space")
		op.awaitWhole(3)

		f.kill(f.Nodes[1])
		tr.awaitRows(100)
		tr.verify(victim)
	})
}
