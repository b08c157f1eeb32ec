package main

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/go-chi/httprate"
	"github.com/go-redis/redis_rate/v10"
	"github.com/sethvargo/go-limiter/memorystore"
	"github.com/ulule/limiter/v3"
	ululememory "github.com/ulule/limiter/v3/drivers/store/memory"
	ululeredis "github.com/ulule/limiter/v3/drivers/store/redis"

	"github.com/apikey/apikey/cache/rediscache"
	"github.com/apikey/apikey/internal/secret"
)

// contender is one way to guard a handler.
type contender struct {
	name    string
	handler http.Handler
	peer    bool

	// settle is timed with a round. Verify is not, and is told how many
	// requests have been admitted at least and at most.
	settle func() error
	verify func(least, most int64) error
}

var bare = http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusOK) })

func newSecrets(n int) []string {
	secrets := make([]string, n)
	for i := range secrets {
		secrets[i] = secret.New("ak", "live", 32)
	}
	return secrets
}

// contenders returns apikey first, then its peers, a variant that explains
// the gap between them, and the bare handler.
func (l *lab) contenders(b backEnd, secrets []string) ([]contender, error) {
	ours, err := l.ours("apikey", b, secrets)
	if err != nil || *profile != "" {
		return []contender{ours}, err
	}
	limiters := l.memoryLimiters
	if b == fleet {
		limiters = l.redisLimiters
	}
	peers, err := limiters()
	if err != nil {
		return nil, err
	}
	ids := make(map[[sha256.Size]byte]string, len(secrets))
	for i, plain := range secrets {
		ids[sha256.Sum256([]byte(plain))] = "key_" + strconv.Itoa(i)
	}
	all := []contender{ours}
	for _, p := range peers {
		all = append(all, contender{name: p.name, peer: true, handler: behindLookUp(ids, p.allow, plainly)})
	}
	if b == embedded {
		all = append(all, contender{name: "go-limiter + context", handler: behindLookUp(ids, peers[0].allow, withContext)})
	} else {
		unreserved, err := l.ours("apikey, unreserved", b, secrets, rediscache.WithoutReservations(), rediscache.WithPrefix("unreserved"))
		if err != nil {
			return nil, err
		}
		all = append(all, unreserved)
	}
	return append(all, contender{name: "bare handler", handler: bare}), nil
}

func (l *lab) ours(name string, b backEnd, secrets []string, options ...rediscache.Option) (contender, error) {
	db, err := l.newDatabase(b)
	if err != nil {
		return contender{}, err
	}
	db.cacheOptions = options
	svc, err := l.open(db)
	if err != nil {
		return contender{}, err
	}
	return contender{
		name: name, handler: protect(svc),
		settle: func() error { return svc.Flush(ctx) },
		verify: func(least, most int64) error {
			sum, err := storedRequests(svc)
			if sum < least || sum > most {
				err = errors.Join(err, fmt.Errorf("%d requests are stored, and %d to %d were admitted", sum, least, most))
			}
			if n := svc.Health().Fallbacks; n > 0 {
				err = errors.Join(err, fmt.Errorf("%d requests were decided without Redis", n))
			}
			return err
		},
	}, fill(svc, secrets)
}

// peer is a rate limiter with one limit. It sets its three headers.
type peer struct {
	name  string
	allow func(w http.ResponseWriter, r *http.Request, id string) bool
}

func plainly(w http.ResponseWriter, r *http.Request, _ string) { bare(w, r) }

type idKey struct{}

// withContext tells the handler who is calling, as apikey does and no peer does.
func withContext(w http.ResponseWriter, r *http.Request, id string) {
	bare(w, r.WithContext(context.WithValue(r.Context(), idKey{}, id)))
}

func behindLookUp(ids map[[sha256.Size]byte]string, allow func(http.ResponseWriter, *http.Request, string) bool,
	serve func(http.ResponseWriter, *http.Request, string),
) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch id, known := ids[sha256.Sum256([]byte(strings.TrimPrefix(r.Header.Get("Authorization"), "Bearer ")))]; {
		case !known:
			w.WriteHeader(http.StatusUnauthorized)
		case !allow(w, r, id):
			w.WriteHeader(http.StatusTooManyRequests)
		default:
			serve(w, r, id)
		}
	})
}

// setHeaders spells the names in canonical form, which spares the peers a copy.
func setHeaders(w http.ResponseWriter, limit, remaining, reset int64) {
	h := w.Header()
	h.Set("X-Ratelimit-Limit", strconv.FormatInt(limit, 10))
	h.Set("X-Ratelimit-Remaining", strconv.FormatInt(remaining, 10))
	h.Set("X-Ratelimit-Reset", strconv.FormatInt(reset, 10))
}

func ulule(store limiter.Store) peer {
	l := limiter.New(store, limiter.Rate{Period: time.Hour, Limit: ample})
	return peer{"ulule/limiter", func(w http.ResponseWriter, r *http.Request, id string) bool {
		state, err := l.Get(r.Context(), id)
		setHeaders(w, state.Limit, state.Remaining, state.Reset)
		return err == nil && !state.Reached
	}}
}

func (l *lab) memoryLimiters() ([]peer, error) {
	buckets, err := memorystore.New(&memorystore.Config{Tokens: ample, Interval: time.Hour})
	if err != nil {
		return nil, err
	}
	l.later(func() error { return buckets.Close(ctx) })
	windows := httprate.NewRateLimiter(ample, time.Hour)
	return []peer{
		{"sethvargo/go-limiter", func(w http.ResponseWriter, r *http.Request, id string) bool {
			limit, remaining, reset, ok, err := buckets.Take(r.Context(), id)
			setHeaders(w, int64(limit), int64(remaining), int64(reset)/int64(time.Second))
			return err == nil && ok
		}},
		{"go-chi/httprate", func(w http.ResponseWriter, r *http.Request, id string) bool { return !windows.OnLimit(w, r, id) }},
		ulule(ululememory.NewStore()),
	}, nil
}

func (l *lab) redisLimiters() ([]peer, error) {
	store, err := ululeredis.NewStore(l.redisClient())
	if err != nil {
		return nil, err
	}
	gcra := redis_rate.NewLimiter(l.redisClient())
	return []peer{
		{"go-redis/redis_rate", func(w http.ResponseWriter, r *http.Request, id string) bool {
			state, err := gcra.Allow(r.Context(), id, redis_rate.PerHour(ample/10))
			if err != nil {
				return false
			}
			setHeaders(w, int64(state.Limit.Rate), int64(state.Remaining), time.Now().Add(state.ResetAfter).Unix())
			return state.Allowed > 0
		}},
		ulule(store),
	}, nil
}
