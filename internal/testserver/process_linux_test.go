package testserver

import (
	"fmt"
	"os"
	"os/exec"
	"testing"
)

func TestServerDiesWithItsParent(t *testing.T) {
	if os.Getenv("TESTSERVER_ABANDON") != "" {
		r := NewRedis(t, RedisOptions{})
		fmt.Println(r.child.Pid)
		os.Exit(3)
	}
	t.Parallel()
	_, err := find("redis-server", nil)
	Require(t, err)

	parent := exec.Command(os.Args[0], "-test.run=^"+t.Name()+"$")
	parent.Env = append(os.Environ(), "TESTSERVER_ABANDON=1", "TMPDIR="+t.TempDir())
	out, _ := parent.Output() // It is meant to fail.
	var pid int
	if _, err := fmt.Sscan(string(out), &pid); err != nil {
		t.Fatalf("the parent printed %q", out)
	}
	must(t, await("the server to die", func() (bool, error) {
		state, _ := status(pid)
		return state == "" || state == "Z", nil
	}))
}
