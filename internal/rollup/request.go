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

// Request is a record of the request log.
type Request struct {
	Time              time.Time
	Endpoint, Method  string
	Status            int
	Refusal           string
	Micros            int64
	BytesIn, BytesOut int64
	Country           string

	// These are private.
	Addr      netip.Addr
	UserAgent string
	Metadata  []byte
}

// Seal returns the stored form of r.
func (r *Request) Seal(ring seal.Ring, keyID string) store.Request {
	nonce := int64(rand.Int32()) // tells the key's records apart; it need not be secret
	data := wire.AppendInts(make([]byte, 0, 48), version, nonce, r.Micros, r.BytesIn, r.BytesOut)
	data = wire.AppendString(wire.AppendString(wire.AppendString(data, r.Method), r.Refusal), r.Country)
	private := append(wire.AppendString(appendAddr(nil, r.Addr), r.UserAgent), r.Metadata...)
	return store.Request{
		KeyID: keyID, Time: r.Time, Endpoint: r.Endpoint, Status: r.Status,
		Data: data, Private: ring.Seal(requestLabel(keyID, nonce), private),
	}
}

// OpenRequest reads a stored request.
func OpenRequest(ring seal.Ring, stored store.Request) (Request, error) {
	in := wire.NewReader(stored.Data)
	in.Version(version)
	nonce := in.Int()
	r := Request{
		Time: stored.Time, Endpoint: stored.Endpoint, Status: stored.Status,
		Micros: in.Int(), BytesIn: in.Int(), BytesOut: in.Int(),
		Method: in.Text(), Refusal: in.Text(), Country: in.Text(),
	}
	content, err := ring.Open(requestLabel(stored.KeyID, nonce), stored.Private)
	private := wire.NewReader(content)
	r.Addr, r.UserAgent, r.Metadata = readAddr(private), private.Text(), private.Rest()
	return r, cmp.Or(in.Err(), err, private.Err())
}

func requestLabel(keyID string, nonce int64) string {
	return "request " + keyID + " " + strconv.FormatInt(nonce, 36)
}
