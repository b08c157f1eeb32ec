package counter

import "math"

// ShareLife is how long a server remembers a node that has fallen silent.
const ShareLife = 3600 * 1e6

// Shared is a subject as a server keeps it for several nodes. The zero value is a
// subject that the server lacks.
type Shared struct {
	State

	// Epoch tells one life of the counters from the next, which begins if they are lost.
	Epoch int64

	Notes  []Note // one for each counter
	Shares map[string]*Share
}

// Note is what only a server knows of a counter.
type Note struct {
	Span     int64 // to which the rest applies
	Reserved int64 // by all nodes

	// Assumed is the use that only a floor has told of, the last one at RaisedAt. It
	// may be that of a node which has yet to report it.
	Assumed, RaisedAt int64

	// Inherited is the highest use that any node saw before the counter was lost.
	Inherited int64

	// A bucket was last full from FullFrom until FullTo.
	FullFrom, FullTo float64
}

// Share is what a server knows of one node.
type Share struct {
	Seq     int64 // of its last exchange
	Outcome Outcome
	Expiry  int64 // of its lease
	Stakes  []Stake
}

// Stake is what one node holds, and has reserved, of one counter.
type Stake struct {
	Name                 string
	Span, Held, Reserved int64
}

// Apply makes one node's exchange. Leases go by the server's clock, and all else by
// the times in the exchange.
func (s *Shared) Apply(node string, x *Exchange, clock, lease int64) Reply {
	last := s.Shares[node]
	if last == nil {
		last = new(Share)
	}

	// Counters that are missing, or older than the node has seen, begin a new epoch.
	next := s
	if s.Epoch == 0 || s.Epoch < x.Epoch || (s.Epoch == x.Epoch && last.Seq < x.Confirmed) {
		next = &Shared{Epoch: max(clock, s.Epoch+1, x.Epoch+1), Shares: map[string]*Share{}}
		last = new(Share)
	}
	if x.Seq <= last.Seq { // invariant 2
		return s.reply(x, last, false)
	}
	inherits := x.Epoch != 0 && x.Epoch != next.Epoch && last.Seq == 0
	if inherits && !x.Rebuilds { // invariant 6
		return Reply{Outcome: Lost}
	}
	for i := range x.Items {
		if item := &x.Items[i]; item.Stored && !item.Floors && next.Place(item.Name) < 0 {
			return Reply{Outcome: Unknown}
		}
	}

	*s = *next
	s.reap(node, clock)
	heldBefore := s.withdraw(last)
	raised := false
	for i := range x.Items {
		item := &x.Items[i]
		existed := s.Place(item.Name) >= 0
		place := s.add(item.Name)
		if item.Fills {
			s.Counters[place].Fill()
		}
		if item.Reports {
			s.report(place, &item.Report, heldBefore[item.Name], clock-x.Age, inherits)
		}
		if item.Floors && s.floor(place, item.Floor, clock) {
			raised = raised || existed
		}
	}

	share := &Share{Seq: x.Seq, Outcome: s.decide(x), Expiry: clock + lease}
	for i := range x.Items {
		s.stake(share, &x.Items[i])
	}
	s.Shares[node] = share
	return s.reply(x, share, raised)
}

func (s *Shared) add(name string) int32 {
	place := s.Add(name)
	if int(place) == len(s.Notes) {
		s.Notes = append(s.Notes, Note{})
	}
	return place
}

// note returns the note on a counter's present span.
func (s *Shared) note(place int32) *Note {
	n := &s.Notes[place]
	if span := s.Counters[place].Span; n.Span != span {
		*n = Note{Span: span}
	}
	return n
}

// withdraw takes a node's stakes out of the counters, and returns what it held of each.
func (s *Shared) withdraw(share *Share) (held map[string]int64) {
	held = map[string]int64{}
	for _, stake := range share.Stakes {
		place := s.add(stake.Name)
		if c := &s.Counters[place]; c.Span == stake.Span {
			c.Add(0, -stake.Held)
			s.note(place).Reserved = within(s.note(place).Reserved - stake.Reserved)
			held[stake.Name] = stake.Held
		}
	}
	share.Stakes = nil
	return held
}

// reap frees what other nodes hold on leases that have ended (invariant 5).
func (s *Shared) reap(node string, clock int64) {
	for other, share := range s.Shares {
		if other == node || share.Expiry > clock {
			continue
		}
		for name, held := range s.withdraw(share) {
			if c := &s.Counters[s.Place(name)]; c.Rate > 0 {
				c.Add(held, 0) // the node may have spent the tokens that it reserved
			}
		}
		if share.Expiry+ShareLife <= clock {
			delete(s.Shares, other)
		}
	}
}

// report adds what a node has spent and holds. It has owed that since some time.
func (s *Shared) report(place int32, r *Report, heldBefore, since int64, inherits bool) {
	c := &s.Counters[place].Counter
	if !s.reach(c, r.Span, r.At) {
		if r.Span == c.Left.Span {
			c.Left.Used = within(c.Left.Used + r.Spent)
		}
		return
	}
	n, spent := s.note(place), r.Spent
	if inherits && r.Seen > n.Inherited {
		spent += r.Seen - n.Inherited
		n.Inherited = r.Seen
	}

	// A floor that came meanwhile may have had these units already (invariant 7).
	if inherits || since < n.RaisedAt {
		assumed := max(0, min(spent-heldBefore, n.Assumed))
		n.Assumed -= assumed
		spent -= assumed
	}
	if r.Rate > 0 && spent > 0 {
		spent = s.undrained(c, n, r, spent)
	}
	c.Add(spent, r.Held)
}

// undrained returns how many of the tokens that a node reports late have yet to drain.
// If others have moved the bucket on since, they drained for as long as it seemed to be
// full. That time is then used up.
func (s *Shared) undrained(c *Counter, n *Note, r *Report, tokens int64) int64 {
	if r.At > c.At {
		n.noteFull(c, r.At)
		c.MoveTo(c.Span, r.At)
	}
	if c.Rate == 0 {
		c.Rate = r.Rate
	}
	from := max(float64(r.At), n.FullFrom)
	drained := min(float64(tokens), math.Floor(float64((n.FullTo-from)/1e6*c.Rate)+tokenSlack))
	if drained <= 0 {
		return tokens
	}
	n.FullFrom = from + float64(drained/c.Rate*1e6)
	return tokens - int64(drained)
}

// noteFull is called before a bucket moves on to now.
func (n *Note) noteFull(c *Counter, now int64) {
	if c.Rate == 0 {
		return
	}
	fullAt := float64(c.At) + float64((float64(c.Used)-c.Drained)/c.Rate*1e6)
	switch {
	case now < c.At: // the clock has gone back
		n.FullFrom = 0
		n.FullTo = 0
	case fullAt < float64(now):
		if fullAt > n.FullTo {
			n.FullFrom = fullAt
		}
		n.FullTo = float64(now)
	}
}

// floor reports whether the counter was below stored usage.
func (s *Shared) floor(place int32, floor Floor, clock int64) bool {
	raised := s.Raise(place, floor)
	if raised > 0 {
		s.note(place).Assumed += raised
		s.note(place).RaisedAt = clock
	}
	return raised > 0
}

// decide takes the exchange's draws or none of them (invariant 1), and then their
// spares or none of those (invariant 3).
func (s *Shared) decide(x *Exchange) Outcome {
	c := Charge{Now: x.Now, Until: x.Until, Forward: x.Forward}
	if x.Now == 0 || !s.begin(&c) {
		return Reported
	}
	var items []*Item
	for i := range x.Items {
		if item := &x.Items[i]; item.Draws {
			d := item.Draw
			d.Place = s.Place(item.Name)
			s.note(d.Place).noteFull(&s.Counters[d.Place].Counter, c.Now)
			c.Draws = append(c.Draws, d)
			items = append(items, item)
		}
	}
	if s.Charge(&c); !c.Admitted {
		return Reported
	}

	reserves := x.Reserves && !c.Exceeded
	for i, item := range items {
		reserves = reserves && c.Draws[i].Room()-c.Draws[i].Amount-item.Spare >= item.Margin
	}
	if !reserves {
		return Granted
	}
	for i, item := range items {
		s.Counters[c.Draws[i].Place].Add(item.Advance())
	}
	return Reserved
}

// Advance returns how a server counts the item's Spare. Tokens are held, since they
// would drain before they were spent if they counted as used.
func (item *Item) Advance() (used, held int64) {
	if item.Draw.Kind == Use {
		return item.Spare, 0
	}
	return 0, item.Spare
}

// Gains returns what the node has got of the item's counter by an exchange with this
// outcome: what the server counts as used, and what it holds for the node.
func (item *Item) Gains(outcome Outcome) (used, held int64) {
	if !item.Draws || outcome < Granted {
		return 0, 0
	}
	if outcome == Reserved {
		used, held = item.Advance()
	}
	if item.Draw.Kind.Holds() {
		return used, held + item.Draw.Amount
	}
	return used + item.Draw.Amount, held
}

// stake adds the node's part in a counter to its share.
func (s *Shared) stake(share *Share, item *Item) {
	place := s.Place(item.Name)
	stake := Stake{Name: item.Name, Span: s.Counters[place].Span}
	_, stake.Held = item.Gains(share.Outcome)
	if item.Reports && item.Report.Span == stake.Span {
		stake.Held += item.Report.Held
	}
	if share.Outcome == Reserved {
		advance, _ := item.Advance()
		stake.Reserved = stake.Held + advance
		s.note(place).Reserved += stake.Reserved
	}
	if stake.Held+stake.Reserved > 0 {
		share.Stakes = append(share.Stakes, stake)
	}
}

func (s *Shared) reply(x *Exchange, own *Share, raised bool) Reply {
	reply := Reply{Outcome: own.Outcome, Epoch: s.Epoch, Now: s.Now, Raised: raised}
	for i := range x.Items {
		var shown Shown
		if place := s.Place(x.Items[i].Name); place >= 0 {
			shown = Shown{Counter: s.Counters[place].Counter, Reserved: s.note(place).Reserved}
		}
		reply.Counters = append(reply.Counters, shown)
	}
	return reply
}
