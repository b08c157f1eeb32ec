package rediscache_test

import (
	"bufio"
	"fmt"
	"io"
	"os"
	"os/exec"
	"testing"

	"github.com/apikey/apikey/internal/testserver"
)

// serverVariable makes the test below play one node, on the Redis that it names.
const serverVariable = "REDISCACHE_TEST_SERVER"

func TestThreeProcessesAreExact(t *testing.T) {
	testserver.Slow(t)
	const processes, requests, limit = 3, 10_000, 1000
	if addr := os.Getenv(serverVariable); addr != "" {
		f := &fleet{TB: t}
		n := f.node(addr)
		fmt.Println("ready")
		var share int
		_, err := fmt.Scan(&share)
		f.must(err)
		fmt.Println(f.flood([]*node{n}, limited(limit), share))
		return
	}

	f := parallelFleet(t)
	var inputs [processes]io.Writer
	var outputs [processes]*bufio.Reader
	for i := range processes {
		cmd := exec.CommandContext(t.Context(), os.Args[0], "-test.run=^"+t.Name()+"$")
		cmd.Env, cmd.Stderr = append(os.Environ(), serverVariable+"="+f.server.Addr()), os.Stderr
		input, err := cmd.StdinPipe()
		f.must(err)
		output, err := cmd.StdoutPipe()
		f.must(err)
		f.must(cmd.Start())
		t.Cleanup(func() { _ = cmd.Wait() }) // the context has killed it
		inputs[i], outputs[i] = input, bufio.NewReader(output)
		_, err = fmt.Fscanf(outputs[i], "ready\n")
		f.must(err)
	}
	for i, input := range inputs {
		_, err := fmt.Fprintln(input, (requests+i)/processes)
		f.must(err)
	}
	total := 0
	for _, output := range outputs {
		var admitted int
		_, err := fmt.Fscan(output, &admitted)
		f.must(err)
		total += admitted
	}
	equal(f, "requests admitted", total, limit)
}
