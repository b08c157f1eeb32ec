// Package testserver runs throwaway PostgreSQL, PgBouncer and Redis servers on
// loopback, and makes them fail.
//
// Each server has two constructors. StartX returns an error, and the caller
// calls Stop. NewX takes a [testing.TB] and stops the server with the test; if
// the server's program is not installed it skips the test, or fails it when the
// environment has CI=true.
//
// Every server embeds a [Process], which kills, restarts and freezes it. A
// [Proxy] breaks the network in front of one.
//
// On Linux the servers die with the program that started them, however it ends.
package testserver
