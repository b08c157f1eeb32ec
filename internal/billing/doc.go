// Package billing keeps accounts, their credit and their statements.
//
// An [Account] is one stored record. It holds the account's terms and the totals
// of each cycle that is not yet final. All that can be worked out is worked out
// when it is read: which cycle is open, and how use splits into allowance,
// credit and overage. Nothing therefore has to happen at a renewal, and every
// node that reads the same record gets the same answer.
//
// [Books] is a node's way to the stored accounts. Requests add units to a
// [Loaded] account in memory, and a flush adds them to the records, by way of a
// journal if the store has one (journal.go).
//
// Each unit is billed once because of three rules:
//
//  1. A batch of units is applied once, however often it is sent.
//  2. Units are only ever added to a cycle that is still in the record.
//  3. A cycle leaves the record in the transaction that stores its final
//     statement, under the same lock as a batch takes.
//
// A clock that was wrong does not break these rules; clock.go says how it is undone.
//
// Times inside a record are Unix seconds.
package billing
