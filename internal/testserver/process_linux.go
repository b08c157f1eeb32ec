package testserver

import (
	"bytes"
	"os"
	"strconv"
	"strings"
	"syscall"
)

func dieWithParent(attr *syscall.SysProcAttr) { attr.Pdeathsig = syscall.SIGKILL }

// childrenOfStopped waits for a stop signal to take effect, and lists the
// process's children.
func childrenOfStopped(parent int) ([]int, error) {
	err := await("a process to stop", func() (bool, error) {
		state, _ := status(parent)
		return state == "T" || state == "Z" || state == "", nil
	})
	if err != nil {
		return nil, err
	}
	entries, err := os.ReadDir("/proc")
	var pids []int
	for _, entry := range entries {
		if pid, err := strconv.Atoi(entry.Name()); err == nil {
			if _, ppid := status(pid); ppid == parent {
				pids = append(pids, pid)
			}
		}
	}
	return pids, err
}

// status returns zero values for a process that is gone.
func status(pid int) (state string, parent int) {
	stat, _ := os.ReadFile("/proc/" + strconv.Itoa(pid) + "/stat")
	// The fields follow the program's name, which may hold anything.
	fields := strings.Fields(string(stat[bytes.LastIndexByte(stat, ')')+1:]))
	if len(fields) < 2 {
		return "", 0
	}
	parent, _ = strconv.Atoi(fields[1])
	return fields[0], parent
}
