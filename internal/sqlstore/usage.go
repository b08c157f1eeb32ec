package sqlstore

import (
	"context"
	"fmt"
	"math"

	"github.com/apikey/apikey/store"
)

// anySpan is true of every bucket. The index by time leads with daily, and
// serves a query only if that names the column.
const anySpan = "daily IN (0, 1)"

// bucketColumns are all but the data.
const bucketColumns = "key_id, starts_at, daily, requests, failed, refused, micros, bytes_in, bytes_out"

// Buckets implements [store.Usage].
func (s *Store) Buckets(ctx context.Context, filter store.BucketFilter) ([]store.Bucket, error) {
	q := s.bucketSearch(filter)
	query := "SELECT " + bucketColumns
	if !filter.OmitData {
		query += ", data"
	}
	query += " FROM apikey_buckets" + q.where() + " ORDER BY starts_at" + q.limit(filter.Limit)
	buckets, err := selectAs(ctx, s.db, (*bucketRow).bucket, query, q.args...)
	return buckets, s.dialect.wrap("read buckets", err)
}

func (s *Store) bucketSearch(filter store.BucketFilter) *search {
	q := &search{dialect: s.dialect, index: "daily"}
	ofSomeKeys := len(filter.KeyIDs) > 0 || filter.UserID != ""
	if ofSomeKeys {
		q.index = "key_id"
	}
	q.anyOf("key_id", filter.KeyIDs)
	if filter.UserID != "" {
		q.add("key_id IN (SELECT id FROM apikey_keys WHERE user_id = ?)", filter.UserID)
	}
	if filter.HourlyOnly {
		q.add(q.column("daily") + " = 0")
	} else if !ofSomeKeys {
		q.add(anySpan)
	}
	q.between("starts_at", filter.From, filter.To)
	return q
}

var rankColumns = map[store.RankBy]string{
	store.ByRequests: "requests",
	store.ByFailed:   "failed",
	store.ByRefused:  "refused",
}

// RankKeys implements [store.Usage].
func (s *Store) RankKeys(ctx context.Context, filter store.RankFilter) ([]store.KeyCounts, error) {
	query, args, err := s.rankQuery(filter, false)
	if err != nil {
		return nil, s.dialect.wrap("rank keys", err)
	}
	ranking, err := selectAs(ctx, s.db, (*bucketRow).keyCounts, query, args...)
	return ranking, s.dialect.wrap("rank keys", err)
}

// rankQuery returns the query of a ranking. With everyKey it has no order, and
// also the keys whose ranked count is zero.
func (s *Store) rankQuery(filter store.RankFilter, everyKey bool) (query string, args []any, err error) {
	column, ok := rankColumns[filter.By]
	if !ok {
		return "", nil, fmt.Errorf("%q is not a count to rank by", filter.By)
	}
	q := &search{dialect: s.dialect, index: "daily"}
	q.add(anySpan)
	q.between("starts_at", filter.From, filter.To)
	query = `SELECT key_id,
		CAST(sum(requests) AS BIGINT) AS requests, CAST(sum(failed) AS BIGINT) AS failed,
		CAST(sum(refused) AS BIGINT) AS refused,
		` + cappedSum("micros") + `, ` + cappedSum("bytes_in") + `, ` + cappedSum("bytes_out") + `
		FROM apikey_buckets b` + q.where() + ` GROUP BY ` + q.column("key_id")
	if !everyKey {
		query += " HAVING sum(b." + column + ") <> 0 ORDER BY sum(b." + column + ") DESC, key_id" + q.limit(filter.Limit)
	}
	return query, q.args, nil
}

// cappedSum selects the sum of a column, or the largest int64 if it is more. A
// plain sum would fail, so the upper and lower 32 bits are summed apart.
func cappedSum(column string) string {
	return fmt.Sprintf(`CASE WHEN sum(%[1]s >> 32) + sum(%[1]s & 4294967295) / 4294967296 >= 2147483648 THEN %[2]d
		ELSE CAST(sum(%[1]s >> 32) * 4294967296 + sum(%[1]s & 4294967295) AS BIGINT) END AS %[1]s`, column, int64(math.MaxInt64))
}

// Requests implements [store.Usage].
func (s *Store) Requests(ctx context.Context, filter store.RequestFilter) ([]store.Request, error) {
	q := &search{dialect: s.dialect}
	q.add("key_id = ?", filter.KeyID)
	q.between("happened_at", filter.From, filter.To)
	q.equal("endpoint", filter.Endpoint)
	if filter.MinStatus != 0 {
		q.add("status >= ?", int64(filter.MinStatus))
	}
	if filter.MaxStatus != 0 {
		q.add("status <= ?", int64(filter.MaxStatus))
	}
	if filter.BeforeSeq != 0 {
		q.add("(happened_at, seq) < (?, ?)", micros(filter.BeforeTime), filter.BeforeSeq)
	}
	query := "SELECT seq, key_id, happened_at, endpoint, status, data, private FROM apikey_requests" +
		q.where() + " ORDER BY happened_at DESC, seq DESC" + q.limit(filter.Limit)
	requests, err := selectAs(ctx, s.db, (*requestRow).request, query, q.args...)
	return requests, s.dialect.wrap("read requests", err)
}

type bucketRow struct {
	KeyID    string `db:"key_id"`
	Start    int64  `db:"starts_at"`
	Daily    int64  `db:"daily"`
	Requests int64  `db:"requests"`
	Failed   int64  `db:"failed"`
	Refused  int64  `db:"refused"`
	Micros   int64  `db:"micros"`
	BytesIn  int64  `db:"bytes_in"`
	BytesOut int64  `db:"bytes_out"`
	Data     []byte `db:"data"`
}

func (r *bucketRow) counts() store.Counts {
	return store.Counts{
		Requests: r.Requests, Failed: r.Failed, Refused: r.Refused,
		Micros: r.Micros, BytesIn: r.BytesIn, BytesOut: r.BytesOut,
	}
}

func (r *bucketRow) bucket() store.Bucket {
	id := store.BucketID{KeyID: r.KeyID, Start: timeOf(r.Start), Daily: r.Daily != 0}
	return store.Bucket{BucketID: id, Counts: r.counts(), Data: r.Data}
}

func (r *bucketRow) keyCounts() store.KeyCounts {
	return store.KeyCounts{KeyID: r.KeyID, Counts: r.counts()}
}

type requestRow struct {
	Seq      int64  `db:"seq"`
	KeyID    string `db:"key_id"`
	Time     int64  `db:"happened_at"`
	Endpoint string `db:"endpoint"`
	Status   int    `db:"status"`
	Data     []byte `db:"data"`
	Private  []byte `db:"private"`
}

func (r *requestRow) request() store.Request {
	return store.Request{
		Seq: r.Seq, KeyID: r.KeyID, Time: timeOf(r.Time), Endpoint: r.Endpoint,
		Status: r.Status, Data: r.Data, Private: r.Private,
	}
}
