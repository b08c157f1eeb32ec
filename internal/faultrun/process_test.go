//go:build unix

package faultrun

import (
	"bufio"
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptrace"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"
)

// process is one life of a node.
type process struct {
	cmd    *exec.Cmd
	url    string
	client *http.Client
	log    strings.Builder // read only after the process has ended
}

func startProcess(t *testing.T, cfg nodeConfig) *process {
	t.Helper()
	encoded, _ := json.Marshal(cfg)
	p := &process{
		cmd:    exec.CommandContext(t.Context(), os.Args[0]),
		client: &http.Client{Timeout: 2 * time.Minute, Transport: &http.Transport{MaxConnsPerHost: 200, MaxIdleConnsPerHost: 200}},
	}
	p.cmd.Env, p.cmd.Stderr = append(os.Environ(), nodeEnv+"="+string(encoded)), &p.log
	_, inErr := p.cmd.StdinPipe()
	out, outErr := p.cmd.StdoutPipe()
	if err := errors.Join(inErr, outErr, p.cmd.Start()); err != nil {
		t.Fatal(err)
	}
	addr, err := bufio.NewReader(out).ReadString('\n')
	if err != nil {
		t.Fatalf("a node did not start: %v\n%s", p.cmd.Wait(), &p.log)
	}
	p.url = "http://" + strings.TrimSpace(addr)
	return p
}

// end signals the process and waits for it. Only a killed one may fail.
func (p *process) end(t *testing.T, sig syscall.Signal) {
	t.Helper()
	err := errors.Join(p.cmd.Process.Signal(sig), p.cmd.Wait())
	if log := p.log.String(); err != nil && sig != syscall.SIGKILL || strings.Contains(log, "DATA RACE") || strings.Contains(log, "panic") {
		t.Errorf("a node failed: %v\n%s", err, log)
	}
	p.client.CloseIdleConnections()
}

// manage calls a route that takes and gives JSON. The result may be nil. After an
// error it is not known whether the call had its effect.
func (p *process) manage(path string, in, result any) error {
	return p.post(context.Background(), path, in, result)
}

func (p *process) post(ctx context.Context, path string, in, result any) error {
	body, _ := json.Marshal(in)
	req, _ := http.NewRequestWithContext(ctx, http.MethodPost, p.url+path, bytes.NewReader(body))
	res, err := p.client.Do(req)
	if err != nil {
		return err
	}
	defer func() { _ = res.Body.Close() }()
	body, err = io.ReadAll(res.Body)
	switch {
	case res.StatusCode != http.StatusOK:
		return fmt.Errorf("%s: %s", res.Status, body)
	case err != nil || result == nil:
		return err
	default:
		return json.Unmarshal(body, result)
	}
}

// answer is what a client saw. Its status is zero if there was no response.
type answer struct {
	status   int
	window   string // when the quota resets
	fallback bool
}

// noticeConnection returns a context for a request, and a flag that is set once the
// request has a connection. Without one it cannot have run.
func noticeConnection(ctx context.Context) (context.Context, *bool) {
	connected := new(bool)
	return httptrace.WithClientTrace(ctx, &httptrace.ClientTrace{GotConn: func(httptrace.GotConnInfo) { *connected = true }}), connected
}

// get makes a request with a secret, and gives the body of any response to read.
func (p *process) get(ctx context.Context, path, secret string, read func(io.Reader)) answer {
	req, _ := http.NewRequestWithContext(ctx, http.MethodGet, p.url+path, nil)
	req.Header.Set("X-API-Key", secret)
	res, err := p.client.Do(req)
	if err != nil {
		return answer{}
	}
	read(res.Body)
	_ = res.Body.Close()
	return answer{res.StatusCode, res.Header.Get("X-RateLimit-Reset"), res.Header.Get(fallbackHeader) != ""}
}

func discard(body io.Reader) { _, _ = io.Copy(io.Discard, body) }

func (p *process) work(secret string) answer {
	return p.get(context.Background(), "/work", secret, discard)
}
