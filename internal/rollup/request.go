package rollup

import (
	"cmp"
	"math/rand/v2"
	"net/netip"
	"strconv"
	"time"

	"github.com/apikey/apikey/internal/seal"
	"github.com/apikey/apikey/internal/wire"
	"github.com/apikey/apikey/store"
)

// Units is an amount of one meter.
type Units struct {
	Meter  string
	Amount int64
}

// AppendUnits appends the stored form of a list of units.
func AppendUnits(b []byte, list []Units) []byte {
	b = wire.AppendInts(b, int64(len(list)))
	for _, units := range list {
		b = wire.AppendString(b, units.Meter)
		b = wire.AppendInts(b, units.Amount)
	}
	return b
}

// ReadUnits reads what AppendUnits wrote.
func ReadUnits(in *wire.Reader) []Units {
	var list []Units
	for range in.Len() {
		list = append(list, Units{Meter: in.Text(), Amount: in.Int()})
	}
	return list
}

// Request is a record of the request log.
type Request struct {
	Time              time.Time
	Endpoint, Method  string
	Status            int
	Refusal           string
	Micros            int64
	BytesIn, BytesOut int64
	Country           string
	Cost              int64 // zero if it was refused, or an earlier release recorded it
	Units             []Units

	// These are private.
	Addr      netip.Addr
	UserAgent string
	Metadata  []byte
}

// Seal returns the stored form of r.
func (r *Request) Seal(ring seal.Ring, keyID string) store.Request {
	nonce := int64(rand.Int32()) // tells the key's records apart; it need not be secret
	data := wire.AppendInts(make([]byte, 0, 48), version, nonce, r.Micros, r.BytesIn, r.BytesOut)
	data = wire.AppendString(data, r.Method)
	data = wire.AppendString(data, r.Refusal)
	data = wire.AppendString(data, r.Country)
	// The first release stops reading here, so what follows needs no new version.
	data = wire.AppendInts(data, r.Cost)
	data = AppendUnits(data, r.Units)

	private := wire.AppendAddr(nil, r.Addr)
	private = wire.AppendString(private, r.UserAgent)
	private = append(private, r.Metadata...)
	return store.Request{
		KeyID:    keyID,
		Time:     r.Time,
		Endpoint: r.Endpoint,
		Status:   r.Status,
		Data:     data,
		Private:  ring.Seal(requestLabel(keyID, nonce), private),
	}
}

// OpenRequest reads a stored request.
func OpenRequest(ring seal.Ring, stored store.Request) (Request, error) {
	in := wire.NewReader(stored.Data)
	in.Version(version)
	nonce := in.Int()
	r := Request{
		Time:     stored.Time,
		Endpoint: stored.Endpoint,
		Status:   stored.Status,
		Micros:   in.Int(),
		BytesIn:  in.Int(),
		BytesOut: in.Int(),
		Method:   in.Text(),
		Refusal:  in.Text(),
		Country:  in.Text(),
	}
	if in.More() {
		r.Cost = in.Int()
		r.Units = ReadUnits(in)
	}

	content, err := ring.Open(requestLabel(stored.KeyID, nonce), stored.Private)
	private := wire.NewReader(content)
	r.Addr = private.Addr()
	r.UserAgent = private.Text()
	r.Metadata = private.Rest()
	return r, cmp.Or(in.Err(), err, private.Err())
}

func requestLabel(keyID string, nonce int64) string {
	return "request " + keyID + " " + strconv.FormatInt(nonce, 36)
}
