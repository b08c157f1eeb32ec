package compat

import (
	"archive/zip"
	"bufio"
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/apikey/apikey/internal/compat/node"
)

// release is the commit whose nodes must be able to serve beside today's.
const release = "cf267521b60df443dd96622dde1471a8c2765648"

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
	check(t, os.CopyFS(filepath.Join(dir, "internal", "compat", "node"), os.DirFS("node")))
	program := filepath.Join(dir, "serve.exe")
	// Without -trimpath, the build cache would not know the code in a new folder.
	build := exec.CommandContext(t.Context(), "go", "build", "-trimpath", "-buildvcs=false", "-o", program, "./internal/compat/node/serve")
	build.Dir = dir
	build.Env = append(os.Environ(), "GOWORK=off")
	if output, err := build.CombinedOutput(); err != nil {
		t.Fatalf("the release does not build: %v\n%s", err, output)
	}
	return program
}

// remote is a node of either version, as its clients reach it.
type remote struct {
	name, url string
	client    *http.Client
}

func newRemote(name, url string) *remote {
	return &remote{name: name, url: url, client: &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: callers}}}
}

// startReleased runs the program from buildRelease until the test ends. The node
// must then stop cleanly, and must never have logged an error.
func startReleased(t *testing.T, program string, cfg node.Config) *remote {
	cmd := exec.CommandContext(context.WithoutCancel(t.Context()), program)
	var log strings.Builder
	cmd.Stderr = &log
	input := must(cmd.StdinPipe())
	output := must(cmd.StdoutPipe())
	check(t, cmd.Start())
	t.Cleanup(func() {
		err := errors.Join(input.Close(), cmd.Wait())
		if err != nil || strings.Contains(log.String(), "ERROR") {
			t.Errorf("the released node failed: %v\n%s", err, &log)
		}
	})
	check(t, json.NewEncoder(input).Encode(cfg))
	url, err := bufio.NewReader(output).ReadString('\n')
	check(t, err)
	return newRemote("the released node", strings.TrimSpace(url))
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

// get returns the status of a request, or zero if there was no response.
func (r *remote) get(path, secret string) int {
	req := must(http.NewRequestWithContext(context.Background(), http.MethodGet, r.url+path, nil))
	req.Header.Set("X-API-Key", secret)
	res, err := r.client.Do(req)
	if err != nil {
		return 0
	}
	_, _ = io.Copy(io.Discard, res.Body)
	_ = res.Body.Close()
	return res.StatusCode
}

// try calls a method of the node's service, and decodes what it returns.
func (r *remote) try(result any, method string, args ...any) error {
	var body bytes.Buffer
	for _, arg := range args {
		body.Write(append(must(json.Marshal(arg)), '\n'))
	}
	req := must(http.NewRequestWithContext(context.Background(), http.MethodPost, r.url+"/call/"+method, &body))
	res, err := r.client.Do(req)
	if err != nil {
		return err
	}
	defer func() { _ = res.Body.Close() }()
	answer, err := io.ReadAll(res.Body)
	if err != nil || res.StatusCode != http.StatusOK {
		return errors.Join(fmt.Errorf("%s on %s: %s", method, r.name, answer), err)
	}
	return json.Unmarshal(answer, result)
}

// ask is try for a call that must succeed.
func ask[T any](t *testing.T, r *remote, method string, args ...any) (result T) {
	t.Helper()
	check(t, r.try(&result, method, args...))
	return result
}

// do is ask for a call whose result does not matter.
func (r *remote) do(t *testing.T, method string, args ...any) {
	t.Helper()
	ask[any](t, r, method, args...)
}
