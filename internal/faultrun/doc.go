// Package faultrun tests a fleet of separate processes on real servers, from the
// outside, while its parts fail. It has only tests. A long run on each cache:
//
//	APIKEY_TEST_SLOW=1 go test ./internal/faultrun -run TestFaultRun -v -timeout 0 -duration 10m -seed 1
//
// The seed fixes the order and length of faults and the choices of clients,
// though not how they interleave.
//
// TestKillRun kills one node after another, on SQLite too, and compares what is
// billed with the answers that clients got.
package faultrun
