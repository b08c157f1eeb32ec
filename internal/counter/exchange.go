package counter

// This file has the messages between a node and a server. docs/redis-protocol.md
// explains them, and numbers the invariants that comments refer to.

// Exchange is one node's message about one subject. It reports what the node has
// spent and holds, and may ask for more.
type Exchange struct {
	Subject string

	// Seq rises with each of the node's exchanges. Confirmed is that of the last one
	// on this subject that was answered, and Epoch is what that answer said.
	Seq, Confirmed, Epoch int64

	// Rebuilds says that the node knows that the counters of Epoch are lost.
	Rebuilds bool

	// Age is how long the node has owed the server what it reports.
	Age int64

	// Now, Until and Forward are as in [Charge]. Now is zero if no item draws.
	Now, Until int64
	Forward    bool

	// Reserves asks for each draw's Spare too, and to keep what requests give back.
	Reserves bool

	Items []Item
}

// Item is the part of an exchange that concerns one counter. The server applies its
// parts in the order in which they stand here.
type Item struct {
	Name string

	// Stored says that a counter which the server lacks must start from a floor.
	Stored bool

	// Fills ends a bucket's lack of tokens.
	Fills bool

	Reports bool
	Report  Report

	Floors bool
	Floor  Floor

	// Draw is the sum of the requests that wait. Spare is taken in advance if the
	// exchange reserves, and if that leaves every draw its Margin.
	Draws         bool
	Draw          Draw
	Spare, Margin int64
}

// Report is a node's part in one counter, in the span that it had at some time.
type Report struct {
	Span, At int64
	Rate     float64

	// Spent is what the node has used since its last report, less what it had taken
	// in advance. Held is all that its running requests hold.
	Spent, Held int64

	// Seen is what the counter had used, as far as the node knows, before it was lost.
	Seen int64
}

// Outcome says what came of an exchange.
type Outcome uint8

// The outcomes. After the first three, the server has changed nothing.
const (
	Failed  Outcome = iota // there was no answer, and the exchange may have been applied
	Lost                   // the counters that the node knew are gone
	Unknown                // a counter needs a floor

	Reported // nothing was taken
	Granted  // the draws were taken
	Reserved // and so were their spares
)

// Reply is the answer to an exchange.
type Reply struct {
	Outcome Outcome
	Err     error // if it failed

	// The rest is set if the exchange was applied.
	Epoch, Now int64
	Raised     bool    // a counter that the server had was below its floor
	Counters   []Shown // one for each item, after the exchange
}

// Shown is a counter in a reply.
type Shown struct {
	Counter

	// Reserved is how much of its use and holds other nodes may give back if asked.
	Reserved int64
}
