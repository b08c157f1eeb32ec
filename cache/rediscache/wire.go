package rediscache

// Messages and replies are mostly runs of little-endian doubles, which Lua reads and
// writes far faster than text. lua/codec.lua is the other end.

import (
	"encoding/binary"
	"errors"
	"math"

	"github.com/apikey/apikey/internal/counter"
)

// The first letter of a hash's field says what it holds.
const (
	subjectField = "s"
	shareLetter  = "n"
	counterField = 'c'
)

// Sizes in bytes.
const (
	numberSize  = 8
	replySize   = 4 * numberSize
	counterSize = 16 * numberSize
)

// foreign is the script's outcome for a key that is not a hash.
const foreign = counter.Reserved + 1

var errGarbled = errors.New("the script's reply has the wrong shape")

// writer builds a message.
type writer []byte

func (w *writer) float(f float64) { *w = binary.LittleEndian.AppendUint64(*w, math.Float64bits(f)) }

func (w *writer) ints(ns ...int64) {
	for _, n := range ns {
		w.float(float64(n))
	}
}

func (w *writer) text(s string) {
	w.ints(int64(len(s)))
	*w = append(*w, s...)
}

func flag(b bool) int64 {
	if b {
		return 1
	}
	return 0
}

func (w *writer) exchange(x *counter.Exchange) {
	w.ints(x.Seq, x.Confirmed, x.Epoch, flag(x.Rebuilds), x.Age, x.Now, x.Until, flag(x.Forward), flag(x.Reserves))
	for i := range x.Items {
		w.item(&x.Items[i])
	}
}

func (w *writer) item(item *counter.Item) {
	w.ints(int64(1 + len(item.Name)))
	*w = append(append(*w, counterField), item.Name...)
	w.ints(flag(item.Stored), flag(item.Fills), flag(item.Reports), flag(item.Floors), flag(item.Draws))
	if r := &item.Report; item.Reports {
		w.ints(r.Span, r.At)
		w.float(r.Rate)
		w.ints(r.Spent, r.Held, r.Seen)
	}
	if f := &item.Floor; item.Floors {
		w.ints(f.Span, f.At, f.Used)
	}
	if d := &item.Draw; item.Draws {
		w.ints(int64(d.Kind), flag(d.Observe), flag(d.Several), d.Limit, d.Amount, d.Span)
		w.float(d.Rate)
		w.ints(d.CoolOff, item.Spare, item.Margin)
	}
}

// reader consumes a reply whose length has been checked.
type reader string

func (r *reader) float() float64 {
	bits := binary.LittleEndian.Uint64([]byte((*r)[:numberSize]))
	*r = (*r)[numberSize:]
	return math.Float64frombits(bits)
}

func (r *reader) int() int64 { return int64(r.float()) }

// readReply overwrites reply with the script's answer to an exchange of so many items.
// It reuses the reply's memory.
func readReply(value any, items int, reply *counter.Reply) error {
	body, _ := value.(string)
	r := reader(body)
	if len(body) < numberSize {
		return errGarbled
	}
	*reply = counter.Reply{Outcome: counter.Outcome(r.int()), Counters: reply.Counters[:0]}
	switch {
	case reply.Outcome == counter.Lost, reply.Outcome == counter.Unknown, reply.Outcome == foreign:
		return nil
	case reply.Outcome == counter.Failed, reply.Outcome > foreign, len(body) != replySize+items*counterSize:
		return errGarbled
	}
	reply.Epoch = r.int()
	reply.Now = r.int()
	reply.Raised = r.int() != 0
	for ; len(r) > 0; r = r[counterSize:] {
		reply.Counters = append(reply.Counters, readCounter(r))
	}
	return nil
}

// readCounter leaves out the fields that only the script needs.
func readCounter(r reader) counter.Shown {
	return counter.Shown{
		Counter: counter.Counter{
			Reading: counter.Reading{Span: r.int(), Used: r.int(), Held: r.int(), Drained: r.float(), CoolOff: r.int()},
			At:      r.int(),
			Rate:    r.float(),
			Left:    counter.Left{Span: r.int(), Used: r.int(), At: r.int()},
		},
		Reserved: r.int(),
	}
}
