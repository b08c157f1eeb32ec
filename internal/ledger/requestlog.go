package ledger

import (
	"iter"
	"net/netip"
	"time"

	"github.com/apikey/apikey/internal/text"
	"github.com/apikey/apikey/internal/wire"
)

// requestLog holds records that wait for a flush. As bytes they take a third of
// the memory, and the garbage collector need not look into them.
type requestLog []byte

// add copies as much of r as will be stored, so that a long request line is not
// held in memory.
func (log *requestLog) add(r *Record) {
	var buf [256]byte
	b := wire.AppendInts(buf[:0], r.Time.UnixMicro(), int64(r.Status), r.Duration.Microseconds(), r.BytesIn, r.BytesOut)
	for _, s := range [...]string{
		text.Head(r.Method, maxMethod), text.Head(r.Route, MaxEndpoint), text.Head(r.UserAgent, maxUserAgent),
		r.Refusal, r.Country, string(r.Addr.AsSlice()), string(r.Metadata),
	} {
		b = wire.AppendString(b, s)
	}
	*log = append(*log, b...)
}

func (log requestLog) all() iter.Seq[Record] {
	return func(yield func(Record) bool) {
		for in := wire.NewReader(log); len(in.Rest()) > 0; {
			r := Record{
				Time: time.UnixMicro(in.Int()).UTC(), Status: int(in.Int()), Duration: time.Duration(in.Int()) * time.Microsecond,
				BytesIn: in.Int(), BytesOut: in.Int(),
				Method: in.Text(), Route: in.Text(), UserAgent: in.Text(), Refusal: in.Text(), Country: in.Text(),
			}
			r.Addr, _ = netip.AddrFromSlice(in.Bytes()) // no bytes give the zero Addr
			if r.Metadata = in.Bytes(); !yield(r) {
				return
			}
		}
	}
}
