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
// The programs are looked for on PATH and where packages install them. To test
// another version, or Valkey, name the program in APIKEY_TEST_POSTGRES,
// APIKEY_TEST_REDIS or APIKEY_TEST_PGBOUNCER.
//
//	APIKEY_TEST_POSTGRES=/opt/postgresql-18/bin/postgres go test ./store/postgres
//	APIKEY_TEST_REDIS=/opt/valkey/bin/valkey-server go test ./cache/rediscache
//
// Slow tests run only with APIKEY_TEST_SLOW=1. See [Slow] and [Size].
//
// On Linux the servers die with the program that started them, however it ends.
package testserver
