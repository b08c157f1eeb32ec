package compat

import (
	"archive/zip"
	"bufio"
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/apikey/apikey/internal/compat/node"
)

// release is the commit whose nodes must be able to serve beside today's.
const release = "c77f6b138169cfbda80aade23e66e43d53e3feea"

// buildRelease builds the command in node/serve against the release's code, and
// returns the program's path.
func buildRelease(t *testing.T) string {
	archive := exec.CommandContext(t.Context(), "git", "archive", "--format=zip", "-0", release)
	archive.Dir = filepath.Join("..", "..")
	var complaint strings.Builder
	archive.Stderr = &complaint
	zipped, err := archive.Output()
	if err != nil {
		message := fmt.Sprintf("this test needs git, and a clone that has commit %s: %v %s", release, err, &complaint)
		if os.Getenv("CI") == "true" {
			t.Fatal(message)
		}
		t.Skip(message)
	}

	dir := t.TempDir()
	check(t, os.CopyFS(dir, must(zip.NewReader(bytes.NewReader(zipped), int64(len(zipped))))))
	nodeDir := filepath.Join(dir, "internal", "compat", "node")
	check(t, os.RemoveAll(nodeDir))
	check(t, os.CopyFS(nodeDir, os.DirFS("node")))
	program := filepath.Join(dir, "serve.exe")
	// Without -trimpath, the build cache would not know the code in a new folder.
	build := exec.CommandContext(t.Context(), "go", "build", "-trimpath", "-buildvcs=false", "-ldflags=-s -w", "-o", program, "./internal/compat/node/serve")
	build.Dir = dir
	build.Env = append(os.Environ(), "GOWORK=off")
	if output, err := build.CombinedOutput(); err != nil {
		t.Fatalf("the release does not build: %v\n%s", err, output)
	}
	return program
}

// released is a process of the release.
type released struct {
	*remote
	stop func() // closes the node, and waits for its process
}

// startReleased runs the program from buildRelease until it is stopped or the test
// ends. The node must then close cleanly, and must never have logged an error.
func startReleased(t *testing.T, program string, cfg node.Config) released {
	cmd := exec.CommandContext(context.WithoutCancel(t.Context()), program)
	var log strings.Builder
	cmd.Stderr = &log
	input := must(cmd.StdinPipe())
	output := must(cmd.StdoutPipe())
	check(t, cmd.Start())
	stop := sync.OnceFunc(func() {
		err := errors.Join(input.Close(), cmd.Wait())
		if err != nil || strings.Contains(log.String(), "ERROR") {
			t.Errorf("the released node failed: %v\n%s", err, &log)
		}
	})
	t.Cleanup(stop)
	check(t, json.NewEncoder(input).Encode(cfg))
	url, err := bufio.NewReader(output).ReadString('\n')
	check(t, err)
	return released{newRemote("the released node", strings.TrimSpace(url)), stop}
}

// startCurrent runs a node of today's code until the test ends.
func startCurrent(t *testing.T, cfg node.Config) *remote {
	n, err := node.Open(t.Context(), cfg)
	check(t, err)
	server := httptest.NewServer(n.Handler())
	t.Cleanup(func() {
		server.Close()
		check(t, n.Close(context.Background()))
	})
	return newRemote("the new node", server.URL)
}
