package pgcache

import (
	"crypto/sha256"
	"encoding/binary"
	"math"
	"math/bits"
	"time"

	"github.com/apikey/apikey/internal/counter"
)

const (
	// mostInRow is how many counters a row has before it spills those not in use.
	mostInRow = 32

	// rowLife outlasts the longest window. A lifetime total that expires comes back
	// from stored usage.
	rowLife = 33 * day
	day     = int64(24 * time.Hour / time.Microsecond)

	// tombstoneLife outlasts any node's memory of a subject that is not in use.
	tombstoneLife = int64(time.Hour / time.Microsecond)
)

// id stands for the name of a subject or a counter, which may be long and hold any bytes.
type id [16]byte

func idOf(name string) id {
	sum := sha256.Sum256([]byte(name))
	return id(sum[:])
}

// row is what apikeycache_subjects has of one subject. The zero value is a subject that
// the table lacks.
//
// An account may have thousands of counters, of which a request needs few. So a row that
// has too many spills them into apikeycache_counters, and takes each back when an exchange
// names it. A counter that is in both places counts as the row has it.
type row struct {
	counter.Shared

	spilledIn int64 // the last epoch in which it spilled any
	erased    int64 // the last epoch that was ended on purpose
}

// spilled is a counter outside its subject's row.
type spilled struct {
	epoch int64
	counter.Named
	note counter.Note
}

// expiry returns when the row may be deleted, if it is written now.
func (r *row) expiry(clock int64) int64 {
	if r.Epoch == 0 {
		return clock + tombstoneLife
	}
	return clock - clock%day + rowLife
}

// mayHaveSpilled reports whether a counter is to be looked for outside the row.
func (r *row) mayHaveSpilled(name string) bool {
	return r.Epoch != 0 && r.spilledIn == r.Epoch && r.Place(name) < 0
}

// add puts a counter that the row lacks into it.
func (r *row) add(c *counter.Named, note *counter.Note) {
	place := r.Add(c.Name)
	r.Counters[place].Counter = c.Counter
	r.Notes = append(r.Notes, *note)
}

// spill takes counters out of a row that has too many. It leaves those of the items, and
// those in which a node has a stake, since any exchange may have to free that.
func (r *row) spill(items []counter.Item) (out []spilled) {
	if len(r.Counters) <= mostInRow {
		return nil
	}
	stays := map[string]bool{}
	for i := range items {
		stays[items[i].Name] = true
	}
	for _, share := range r.Shares {
		for _, stake := range share.Stakes {
			stays[stake.Name] = true
		}
	}

	counters, notes := r.Counters, r.Notes
	r.State = counter.State{Now: r.Now}
	r.Notes = nil
	for i := range counters {
		if stays[counters[i].Name] {
			r.add(&counters[i], &notes[i])
		} else {
			out = append(out, spilled{r.Epoch, counters[i], notes[i]})
			r.spilledIn = r.Epoch
		}
	}
	return out
}

func (r *row) encode(sizeHint int) []byte {
	c := codec{data: make([]byte, 0, sizeHint)}
	c.ints(&r.Epoch, &r.Now, &r.spilledIn, &r.erased)
	c.length(len(r.Counters))
	for i := range r.Counters {
		c.counter(&r.Counters[i], &r.Notes[i])
	}
	c.length(len(r.Shares))
	for node, share := range r.Shares {
		c.share(&node, share)
	}
	return c.data
}

// decodeRow takes data that it cannot read for a subject that is lost, and so rebuilt.
func decodeRow(data []byte) *row {
	c := readerOf(data)
	r := new(row)
	c.ints(&r.Epoch, &r.Now, &r.spilledIn, &r.erased)
	count := c.length(0)
	r.Counters = make([]counter.Named, 0, count)
	r.Notes = make([]counter.Note, 0, count)
	for range count {
		var named counter.Named
		var note counter.Note
		c.counter(&named, &note)
		r.add(&named, &note)
	}
	r.Shares = map[string]*counter.Share{}
	for range c.length(0) {
		var node string
		share := new(counter.Share)
		c.share(&node, share)
		r.Shares[node] = share
	}
	if !c.readAll() || len(r.Counters) != count {
		return new(row)
	}
	return r
}

func (s *spilled) encode() []byte {
	var c codec
	c.ints(&s.epoch)
	c.counter(&s.Named, &s.note)
	return c.data
}

func decodeSpilled(data []byte) (s spilled, ok bool) {
	c := readerOf(data)
	c.ints(&s.epoch)
	c.counter(&s.Named, &s.note)
	return s, c.readAll()
}

// codec writes the values that it is given, or reads into them. One list of fields thus
// serves both ways. A new layout needs new tables, since nodes of two releases may run at once.
type codec struct {
	data    []byte // written so far, or left to read
	reads   bool
	garbled bool

	all string // what is read, so that names share one allocation
}

func readerOf(data []byte) codec { return codec{data: data, reads: true, all: string(data)} }

func (c *codec) readAll() bool { return !c.garbled && len(c.data) == 0 }

func (c *codec) counter(n *counter.Named, note *counter.Note) {
	c.text(&n.Name)
	c.ints(&n.Span, &n.Used, &n.Held, &n.CoolOff, &n.At, &n.Left.Span, &n.Left.Used, &n.Left.At)
	c.ints(&note.Span, &note.Reserved, &note.Assumed, &note.RaisedAt, &note.Inherited)
	c.floats(&n.Drained, &n.Rate, &note.FullFrom, &note.FullTo)
}

func (c *codec) share(node *string, s *counter.Share) {
	outcome := int64(s.Outcome)
	c.text(node)
	c.ints(&s.Seq, &outcome, &s.Expiry)
	s.Outcome = counter.Outcome(outcome)
	if count := c.length(len(s.Stakes)); c.reads && count > 0 {
		s.Stakes = make([]counter.Stake, count)
	}
	for i := range s.Stakes {
		stake := &s.Stakes[i]
		c.text(&stake.Name)
		c.ints(&stake.Span, &stake.Held, &stake.Reserved)
	}
}

func (c *codec) ints(values ...*int64) {
	for _, value := range values {
		if !c.reads {
			c.data = binary.AppendVarint(c.data, *value)
			continue
		}
		n, size := binary.Varint(c.data)
		if size <= 0 {
			c.garbled = true
			return
		}
		*value = n
		c.data = c.data[size:]
	}
}

// floats reverses the bytes, which makes a round number short.
func (c *codec) floats(values ...*float64) {
	for _, value := range values {
		n := int64(bits.ReverseBytes64(math.Float64bits(*value)))
		c.ints(&n)
		*value = math.Float64frombits(bits.ReverseBytes64(uint64(n)))
	}
}

// length writes n, or reads a length that what is left could hold.
func (c *codec) length(n int) int {
	length := int64(n)
	c.ints(&length)
	if c.reads && (length < 0 || length > int64(len(c.data))) {
		c.garbled = true
		return 0
	}
	return int(length)
}

func (c *codec) text(s *string) {
	length := c.length(len(*s))
	if !c.reads {
		c.data = append(c.data, *s...)
		return
	}
	start := len(c.all) - len(c.data)
	*s = c.all[start : start+length]
	c.data = c.data[length:]
}
