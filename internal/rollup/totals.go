package rollup

import (
	"fmt"
	"net/netip"
	"time"

	"github.com/apikey/apikey/internal/seal"
	"github.com/apikey/apikey/internal/window"
	"github.com/apikey/apikey/internal/wire"
	"github.com/apikey/apikey/store"
)

// Totals is the lifetime record of a key's use.
type Totals struct {
	Requests, Failed int64
	LastUsed         int64 // Unix microseconds; zero if never

	// Attempts counts the failed attempts made while the key's secret was of
	// this Generation. Regenerating thus clears them without a write here.
	Generation, Attempts int64

	Spends Spends
}

// Spend is what a key has taken from one quota.
type Spend struct {
	SharedTier string // empty for the key's own limits
	Name       string
	window.Count
}

// Spends holds one Spend for each shared tier and name.
type Spends []Spend

// Find returns the Spend of a shared tier and name, or nil.
func (s Spends) Find(sharedTier, name string) *window.Count {
	for i := range s {
		if s[i].SharedTier == sharedTier && s[i].Name == name {
			return &s[i].Count
		}
	}
	return nil
}

// Add adds to the Spend of a shared tier and name.
func (s *Spends) Add(sharedTier, name string, spend window.Count) {
	if sum := s.Find(sharedTier, name); sum != nil {
		sum.Add(spend)
		return
	}
	*s = append(*s, Spend{sharedTier, name, spend})
}

// AddAt is Add for a node whose clock shows now. If either spend was counted by
// a clock that was ahead, it is set back first, or its hour would empty the
// present windows of the other.
func (s *Spends) AddAt(now time.Time, sharedTier, name string, spend window.Count) {
	if sum := s.Find(sharedTier, name); sum != nil {
		sum.SetBack(now)
	}
	spend.SetBack(now)
	s.Add(sharedTier, name, spend)
}

// A spend is stored in two parts. The first has its hour and the windows before
// window.Minute. The second comes at the end of a record, where earlier releases ignore
// it and leave it out.

const minutesPerHour = 60

func appendSpends(b []byte, spends Spends) []byte {
	b = wire.AppendInts(b, int64(len(spends)))
	for _, s := range spends {
		b = wire.AppendString(b, s.SharedTier)
		b = wire.AppendString(b, s.Name)
		b = wire.AppendInts(b, s.At.Minute/minutesPerHour)
		b = wire.AppendInts(b, s.In[:window.Minute]...)
	}
	return b
}

func readSpends(in *wire.Reader) Spends {
	var spends Spends
	for range in.Len() {
		s := Spend{SharedTier: in.Text(), Name: in.Text()}
		s.At.Minute = in.Int() * minutesPerHour
		for w := range window.Minute {
			s.In[w] = in.Int()
		}
		s.In[window.Week] = s.In[window.Day] // the least that it can be
		spends = append(spends, s)
	}
	return spends
}

func appendLaterWindows(b []byte, spends Spends) []byte {
	b = wire.AppendInts(b, int64(window.N-window.Minute))
	for _, s := range spends {
		b = wire.AppendInts(b, s.At.Minute%minutesPerHour)
		b = wire.AppendInts(b, s.In[window.Minute:]...)
	}
	return b
}

func readLaterWindows(in *wire.Reader, spends Spends) {
	if !in.More() {
		return
	}
	end := window.Minute + window.Window(min(in.Int(), maxWindows))
	for i := range spends {
		s := &spends[i]
		s.At.Minute += in.Int()
		for w := window.Minute; w < end; w++ {
			if used := in.Int(); w < window.N {
				s.In[w] = used
			}
		}
	}
}

// maxWindows bounds the work of reading a record that is damaged.
const maxWindows = 64

// Encode returns the stored form of t.
func (t *Totals) Encode() []byte {
	b := wire.AppendInts(make([]byte, 0, 64), version, t.Requests, t.Failed, t.LastUsed, t.Generation, t.Attempts)
	return appendLaterWindows(appendSpends(b, t.Spends), t.Spends)
}

// DecodeTotals reads the public part of stored totals, and adds what is pending.
func DecodeTotals(stored store.Totals) (Totals, error) {
	t, err := decodeFolded(stored)
	if err != nil {
		return Totals{}, err
	}
	for i := range stored.Pending {
		d, err := DecodeDelta(&stored.Pending[i])
		if err != nil {
			return Totals{}, err
		}
		t.addDelta(d)
	}
	return t, nil
}

func decodeFolded(stored store.Totals) (Totals, error) {
	if len(stored.Data) == 0 {
		return Totals{}, nil
	}
	in := wire.NewReader(stored.Data)
	in.Version(version)
	t := Totals{
		Requests:   in.Int(),
		Failed:     in.Int(),
		LastUsed:   in.Int(),
		Generation: in.Int(),
		Attempts:   in.Int(),
		Spends:     readSpends(in),
	}
	readLaterWindows(in, t.Spends)
	if err := in.Err(); err != nil {
		return Totals{}, fmt.Errorf("totals of key %s: %w", stored.KeyID, err)
	}
	return t, nil
}

// Habits is the private part of a key's totals.
type Habits struct {
	LastAddr netip.Addr
	Profile  []byte // as package detect encodes it
}

// Seal returns the stored form of h.
func (h Habits) Seal(ring seal.Ring, keyID string) []byte {
	b := wire.AppendInts(make([]byte, 0, 20+len(h.Profile)), version)
	b = wire.AppendAddr(b, h.LastAddr)
	return ring.Seal("totals "+keyID, append(b, h.Profile...))
}

// OpenHabits reads the private part of stored totals. LastAddr takes account of
// what is pending, and Profile does not.
func OpenHabits(ring seal.Ring, stored store.Totals) (Habits, error) {
	habits, err := openFolded(ring, stored)
	if err != nil || len(stored.Pending) == 0 {
		return habits, err
	}
	folded, err := decodeFolded(stored)
	newest := &stored.Pending[len(stored.Pending)-1]
	if err != nil || newest.Time.UnixMicro() < folded.LastUsed {
		return habits, err
	}
	d, err := DecodeDelta(newest)
	if err != nil {
		return Habits{}, err
	}
	if err := d.Open(ring, newest); err != nil {
		return Habits{}, err
	}
	habits.LastAddr = d.Last().Addr
	return habits, nil
}

func openFolded(ring seal.Ring, stored store.Totals) (Habits, error) {
	content, err := ring.Open("totals "+stored.KeyID, stored.Private)
	if err != nil || len(content) == 0 {
		return Habits{}, err
	}
	in := wire.NewReader(content)
	in.Version(version)
	return Habits{LastAddr: in.Addr(), Profile: in.Rest()}, in.Err()
}
