// Package store is the contract between a Service and its database. Programs
// use a ready back end, store/sqlite or store/postgres; this package is for
// those who write another. Check yours with store/storetest.
//
// A store keeps records and orders, filters and locks them. The rules about
// what they mean stay in the Service, which packs everything that a store need
// not search into two opaque fields, Data and Private. Private is the part that
// the Service encrypts when it has a keyring.
//
// These hold for every method:
//
//   - It is safe for concurrent use, also by several processes.
//   - It returns soon after its context ends, even if the database hangs.
//   - A search that matches nothing returns an empty result and no error.
//   - In a filter, a field left at its zero value does not filter. Time ranges
//     include From and exclude To.
//   - Strings are valid UTF-8 without NUL, and compare byte for byte.
//   - Times are kept to the microsecond and come back in UTC. The zero time
//     comes back as the zero time. An empty byte slice may come back as nil.
//
// The interfaces never gain methods. Later abilities arrive as optional
// interfaces.
package store
