package ledger

import (
	"iter"
	"time"

	"github.com/apikey/apikey/internal/rollup"
	"github.com/apikey/apikey/internal/text"
	"github.com/apikey/apikey/internal/wire"
)

// requestLog holds records that wait for a flush. As bytes they take a third of
// the memory, and the garbage collector need not look into them.
type requestLog []byte

// add copies as much of r as will be stored, so that a long request line is not
// held in memory.
func (log *requestLog) add(r *Record) {
	var room [320]byte // on the stack, so that the log grows once
	b := wire.AppendInts(room[:0], r.Time.UnixMicro(), int64(r.Status), r.Duration.Microseconds(), r.BytesIn, r.BytesOut, r.Cost)
	b = wire.AppendString(b, text.Head(r.Method, maxMethod))
	b = wire.AppendString(b, text.Head(r.Route, MaxEndpoint))
	b = wire.AppendString(b, text.Head(r.UserAgent, maxUserAgent))
	b = wire.AppendString(b, string(r.Features))
	b = wire.AppendString(b, r.Refusal)
	b = wire.AppendString(b, r.Country)
	b = wire.AppendAddr(b, r.Addr)
	b = wire.AppendBytes(b, r.Metadata)
	b = rollup.AppendUnits(b, r.Units)
	*log = append(*log, b...)
}

// all yields the records in the order in which they came. Each is good until
// the next.
func (log requestLog) all() iter.Seq[*Record] {
	return func(yield func(*Record) bool) {
		var r Record
		for in := wire.NewReader(log); in.More(); {
			r = Record{
				Time:      time.UnixMicro(in.Int()).UTC(),
				Status:    int(in.Int()),
				Duration:  time.Duration(in.Int()) * time.Microsecond,
				BytesIn:   in.Int(),
				BytesOut:  in.Int(),
				Cost:      in.Int(),
				Method:    in.Text(),
				Route:     in.Text(),
				UserAgent: in.Text(),
				Features:  Features(in.Text()),
				Refusal:   in.Text(),
				Country:   in.Text(),
				Addr:      in.Addr(),
				Metadata:  in.Bytes(),
				Units:     rollup.ReadUnits(in),
			}
			if !yield(&r) {
				return
			}
		}
	}
}
