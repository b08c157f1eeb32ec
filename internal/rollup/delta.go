package rollup

import (
	"cmp"
	"fmt"
	"strconv"
	"time"

	"github.com/apikey/apikey/internal/seal"
	"github.com/apikey/apikey/internal/wire"
	"github.com/apikey/apikey/store"
)

// Delta is all that a quiet key did between two flushes: a few admitted
// requests, one by one. It serves twice, as usage that has yet to be folded into
// totals and buckets, and as records of the request log.
type Delta struct {
	// ID tells the key's deltas apart. Those of one flush share it, so that it
	// takes no room once they are packed together.
	ID int64

	Generation int64 // of the key's secret
	Spends     Spends
	Units      []HourUnits
	Requests   []DeltaRequest // at least one, in the order in which they ended
}

// HourUnits is the units that were reported in one hour.
type HourUnits struct {
	Start int64 // Unix seconds
	Units []Units
}

// DeltaRequest is a record, with what only buckets and detection need of it.
type DeltaRequest struct {
	Request
	Region      string
	Features    string
	AllowListed bool
}

// Last returns the request with the latest time.
func (d *Delta) Last() *DeltaRequest {
	last := &d.Requests[0]
	for i := range d.Requests {
		if !d.Requests[i].Time.Before(last.Time) {
			last = &d.Requests[i]
		}
	}
	return last
}

// Seal returns the stored form of d. All that counts is in the public part, so
// that reports and limits do not depend on the keyring.
func (d *Delta) Seal(ring seal.Ring, keyID string) store.Delta {
	last := d.Last().Time
	data := wire.AppendInts(make([]byte, 0, 48+64*len(d.Requests)), version, d.ID, d.Generation)
	data = appendSpends(data, d.Spends)
	data = wire.AppendInts(data, int64(len(d.Units)))
	for _, hour := range d.Units {
		data = wire.AppendInts(data, hour.Start)
		data = AppendUnits(data, hour.Units)
	}

	// What requests have in common comes first, and compresses as one run.
	data = wire.AppendInts(data, int64(len(d.Requests)))
	var room [256]byte
	private := room[:0]
	for i := range d.Requests {
		r := &d.Requests[i]
		data = wire.AppendString(data, r.Features)
		data = wire.AppendString(data, r.Method)
		data = wire.AppendString(data, r.Endpoint)
		data = wire.AppendString(data, r.Country)
		data = wire.AppendString(data, r.Region)
		data = wire.AppendBool(data, r.AllowListed)
		data = AppendUnits(data, r.Units)
		data = wire.AppendInts(data, int64(r.Status), r.Cost, last.Sub(r.Time).Microseconds(), r.BytesIn, r.BytesOut, r.Micros)

		private = wire.AppendString(private, r.UserAgent)
		private = wire.AppendBytes(private, r.Metadata)
		private = wire.AppendAddr(private, r.Addr)
	}
	data = appendLaterWindows(data, d.Spends)
	return store.Delta{KeyID: keyID, Time: last, Data: data, Private: ring.Seal(d.label(keyID), private)}
}

func (d *Delta) label(keyID string) string {
	return "delta " + strconv.FormatInt(d.ID, 36) + " " + keyID
}

// DecodeDelta reads the public part of a stored delta.
func DecodeDelta(stored *store.Delta) (*Delta, error) {
	in := wire.NewReader(stored.Data)
	in.Version(version)
	d := &Delta{ID: in.Int(), Generation: in.Int(), Spends: readSpends(in)}
	for range in.Len() {
		d.Units = append(d.Units, HourUnits{Start: in.Int(), Units: ReadUnits(in)})
	}
	d.Requests = make([]DeltaRequest, in.Len())
	for i := range d.Requests {
		r := &d.Requests[i]
		r.Features = in.Text()
		r.Method = in.Text()
		r.Endpoint = in.Text()
		r.Country = in.Text()
		r.Region = in.Text()
		r.AllowListed = in.Bool()
		r.Units = ReadUnits(in)
		r.Status = int(in.Int())
		r.Cost = in.Int()
		r.Time = stored.Time.Add(-time.Duration(in.Int()) * time.Microsecond)
		r.BytesIn = in.Int()
		r.BytesOut = in.Int()
		r.Micros = in.Int()
	}
	readLaterWindows(in, d.Spends)
	if len(d.Requests) == 0 {
		in.Fail(wire.ErrCorrupt)
	}
	if err := in.Err(); err != nil {
		return nil, fmt.Errorf("recent usage of key %s: %w", stored.KeyID, err)
	}
	return d, nil
}

// Open adds the private part to a delta that DecodeDelta has read.
func (d *Delta) Open(ring seal.Ring, stored *store.Delta) error {
	content, err := ring.Open(d.label(stored.KeyID), stored.Private)
	in := wire.NewReader(content)
	for i := range d.Requests {
		r := &d.Requests[i]
		r.UserAgent = in.Text()
		r.Metadata = in.Bytes()
		r.Addr = in.Addr()
	}
	return cmp.Or(err, in.Err())
}

// addDelta counts usage that is stored, and not yet folded.
func (t *Totals) addDelta(d *Delta) {
	for i := range d.Requests {
		t.Requests++
		if Failure(d.Requests[i].Status) {
			t.Failed++
		}
	}
	t.LastUsed = max(t.LastUsed, d.Last().Time.UnixMicro())
	for _, s := range d.Spends {
		t.Spends.Add(s.SharedTier, s.Name, s.Count)
	}
}
