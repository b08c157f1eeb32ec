//go:build !unix

package testserver

import (
	"errors"
	"os"
	"syscall"
)

// No server starts on these systems, so tests that need one are skipped.
const supported = false

var sigStop, sigCont, sigQuit os.Signal

func unprivilegedUser() (*osUser, error)        { return nil, errors.ErrUnsupported }
func attributes(*osUser) *syscall.SysProcAttr   { return nil }
func signalFamily(*os.Process, os.Signal) error { return errors.ErrUnsupported }
