//go:build unix

package testserver

import (
	"errors"
	"fmt"
	"os"
	"os/user"
	"strconv"
	"syscall"
)

const supported = true

var sigStop, sigCont, sigQuit os.Signal = syscall.SIGSTOP, syscall.SIGCONT, syscall.SIGQUIT

// unprivilegedUser returns nil unless the present user is root.
func unprivilegedUser() (*osUser, error) {
	if os.Geteuid() != 0 {
		return nil, nil
	}
	nobody, err := user.Lookup("nobody")
	if err != nil {
		return nil, fmt.Errorf("find a user other than root: %w", err)
	}
	uid, uidErr := strconv.Atoi(nobody.Uid)
	gid, gidErr := strconv.Atoi(nobody.Gid)
	return &osUser{uid, gid}, errors.Join(uidErr, gidErr)
}

func attributes(owner *osUser) *syscall.SysProcAttr {
	attr := new(syscall.SysProcAttr)
	if owner != nil {
		attr.Credential = &syscall.Credential{Uid: uint32(owner.uid), Gid: uint32(owner.gid)}
	}
	dieWithParent(attr)
	return attr
}

// signalFamily signals a process and its children. A process group would not
// do, since each child of PostgreSQL leads its own.
func signalFamily(parent *os.Process, sig os.Signal) error {
	// While the parent is stopped it starts no child and reaps none, so no ID
	// in the list can pass to a stranger.
	if err := parent.Signal(sigStop); err != nil {
		return err
	}
	pids, err := childrenOfStopped(parent.Pid)
	for _, pid := range pids {
		if e := syscall.Kill(pid, sig.(syscall.Signal)); !errors.Is(e, syscall.ESRCH) {
			err = errors.Join(err, e)
		}
	}
	return errors.Join(err, parent.Signal(sig))
}
