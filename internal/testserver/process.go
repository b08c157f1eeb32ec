package testserver

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strconv"
	"sync"
	"time"
)

const (
	host = "127.0.0.1"

	// patience bounds every wait for a server. It allows for a busy machine.
	patience = 60 * time.Second
)

// ErrNotInstalled reports that a server's program cannot be found or cannot
// run on this system.
var ErrNotInstalled = errors.New("not installed")

var errExited = errors.New("it exited")

// Process is a server with a port and a folder of its own. It is safe for
// concurrent use, and signals only what it started and that process's children.
type Process struct {
	program string
	dir     string
	owner   *osUser // nil: the present user
	port    int

	// args returns the command line, after writing any file that it names.
	args func() ([]string, error)

	// ready is what the server logs once it serves. Connecting would not tell
	// it from a stranger that took the port.
	ready string

	// quit, if set, is a prompt way out that releases what a kill would leak.
	quit os.Signal

	mu     sync.Mutex
	child  *os.Process // nil while the server is down
	exited chan struct{}
}

// newProcess finds a program and makes a folder for it. Some servers refuse to
// run as root, and must be unprivileged.
func newProcess(name string, unprivileged bool, patterns ...string) (*Process, error) {
	program, err := find(name, patterns)
	if err != nil {
		return nil, err
	}
	p := &Process{program: program}
	if unprivileged {
		if p.owner, err = unprivilegedUser(); err != nil {
			return nil, err
		}
	}
	if p.dir, err = os.MkdirTemp("", "apikey-"+name+"-"); err != nil {
		return nil, err
	}
	if err := p.owner.own(p.dir); err != nil {
		return nil, errors.Join(err, p.Stop())
	}
	return p, nil
}

// overrides names the environment variable that chooses each program.
var overrides = map[string]string{
	"postgres":     "APIKEY_TEST_POSTGRES",
	"redis-server": "APIKEY_TEST_REDIS",
	"pgbouncer":    "APIKEY_TEST_PGBOUNCER",
}

// find returns the program that the environment chooses. Otherwise it looks on
// PATH, and then in the folders that match the patterns.
func find(name string, patterns []string) (string, error) {
	if !supported {
		return "", fmt.Errorf("%s is %w: test servers need a Unix system", name, ErrNotInstalled)
	}
	if chosen := os.Getenv(overrides[name]); chosen != "" {
		// A mistake here must fail the tests, and not skip them.
		path, err := exec.LookPath(chosen)
		if err != nil {
			return "", fmt.Errorf("%s: %w", overrides[name], err)
		}
		return filepath.Abs(path)
	}
	if path, err := exec.LookPath(name); err == nil {
		return path, nil
	}
	for _, pattern := range patterns {
		if paths, _ := filepath.Glob(filepath.Join(pattern, name)); len(paths) > 0 {
			return paths[len(paths)-1], nil
		}
	}
	return "", fmt.Errorf("%s is %w", name, ErrNotInstalled)
}

// freePort picks a port below those that systems give to outgoing connections,
// one of which could otherwise take it while the server is down.
func freePort() (port int, err error) {
	for range 100 {
		port = 20000 + rand.IntN(12000)
		var l net.Listener
		if l, err = net.Listen("tcp", net.JoinHostPort(host, strconv.Itoa(port))); err == nil {
			return port, l.Close()
		}
	}
	return 0, err
}

// Addr returns the server's host and port, which never change.
func (p *Process) Addr() string { return net.JoinHostPort(host, strconv.Itoa(p.port)) }

// Log returns all that the server has printed.
func (p *Process) Log() string {
	log, _ := os.ReadFile(p.path("log")) // A server that never ran has none.
	return string(log)
}

func (p *Process) path(name string) string { return filepath.Join(p.dir, name) }

func (p *Process) writeFile(name, content string) error {
	if err := os.WriteFile(p.path(name), []byte(content), 0o600); err != nil {
		return err
	}
	return p.owner.own(p.path(name))
}

func (p *Process) command(program string, args ...string) *exec.Cmd {
	cmd := exec.Command(program, args...)
	cmd.Dir = p.dir
	cmd.Env = []string{"LC_ALL=C", "PATH=" + os.Getenv("PATH")}
	cmd.SysProcAttr = attributes(p.owner)
	return cmd
}

// start runs the server for the first time, and cleans up if it cannot. It
// tries a few ports, since another program may take one first.
func (p *Process) start() (err error) {
	for range 3 {
		if p.port, err = freePort(); err != nil {
			break
		}
		if err = p.launch(); !errors.Is(err, errExited) {
			break
		}
	}
	if err != nil {
		return errors.Join(err, p.Stop())
	}
	return nil
}

// launch runs the server and waits until it is ready.
func (p *Process) launch() error {
	args, err := p.args()
	if err != nil {
		return err
	}
	log, err := os.OpenFile(p.path("log"), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return err
	}
	defer func() { _ = log.Close() }()
	earlier := len(p.Log())

	cmd := p.command(p.program, args...)
	cmd.Stdout = log
	cmd.Stderr = log
	started := make(chan error)
	exited := make(chan struct{})
	go func() {
		defer close(exited)
		// The parent whose death kills the child is a thread, so keep it alive.
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		err := cmd.Start()
		started <- err
		if err == nil {
			_ = cmd.Wait() // The log says more than the status.
		}
	}()
	if err := <-started; err != nil {
		return err
	}
	p.child = cmd.Process
	p.exited = exited

	err = await("it to be ready", func() (bool, error) {
		select {
		case <-exited:
			return false, errExited
		default:
			text, err := os.ReadFile(p.path("log"))
			return err == nil && bytes.Contains(text[earlier:], []byte(p.ready)), err
		}
	})
	if err != nil {
		return errors.Join(fmt.Errorf("start %s: %w\n%s", p.program, err, p.Log()[earlier:]), p.kill())
	}
	return nil
}

// Kill ends the server as a crash would, and keeps its files. It does nothing
// to a server that is down.
func (p *Process) Kill() error {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.kill()
}

func (p *Process) kill() error {
	if p.child == nil {
		return nil
	}
	if err := signalFamily(p.child, os.Kill); err != nil && !errors.Is(err, os.ErrProcessDone) {
		return err
	}
	<-p.exited
	p.child = nil
	return nil
}

// Restart kills the server if it is up, starts it on the same port and files,
// and waits until it is ready.
func (p *Process) Restart() error {
	p.mu.Lock()
	defer p.mu.Unlock()
	err := p.kill()
	if err != nil {
		return err
	}
	// The children of a killed server may hold its resources a moment longer.
	for attempt := range 5 {
		time.Sleep(time.Duration(attempt) * 100 * time.Millisecond)
		if err = p.launch(); !errors.Is(err, errExited) {
			break
		}
	}
	return err
}

// Pause freezes the server. Connections stay open and new ones are accepted,
// but nothing is answered until Resume.
func (p *Process) Pause() error { return p.signal(sigStop) }

// Resume undoes Pause.
func (p *Process) Resume() error { return p.signal(sigCont) }

func (p *Process) signal(sig os.Signal) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.child == nil {
		return fmt.Errorf("%s is down", p.program)
	}
	return signalFamily(p.child, sig)
}

// Stop ends the server for good and removes its files. It may be called again.
func (p *Process) Stop() error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.askToQuit() {
		select {
		case <-p.exited:
		case <-time.After(10 * time.Second):
		}
	}
	return errors.Join(p.kill(), os.RemoveAll(p.dir))
}

// askToQuit reports whether the server was sent its signal to quit. A paused
// server is resumed first, or it would not act on it.
func (p *Process) askToQuit() bool {
	if p.child == nil || p.quit == nil {
		return false
	}
	return signalFamily(p.child, sigCont) == nil && p.child.Signal(p.quit) == nil
}

// await polls until done reports true or fails.
func await(what string, done func() (bool, error)) error {
	for deadline := time.Now().Add(patience); time.Now().Before(deadline); time.Sleep(5 * time.Millisecond) {
		if ok, err := done(); ok || err != nil {
			return err
		}
	}
	return fmt.Errorf("waited %v for %s", patience, what)
}

// osUser is a user of the operating system.
type osUser struct{ uid, gid int }

// own gives a file to the user. A nil user leaves it as it is.
func (a *osUser) own(path string) error {
	if a == nil {
		return nil
	}
	return os.Chown(path, a.uid, a.gid)
}
