package main

import (
	"context"
	"crypto/sha256"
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

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/cache/rediscache"
	"github.com/apikey/apikey/internal/secret"
)

// contender is one way to guard a handler.
type contender struct {
	name    string
	handler http.Handler
	peer    bool
	versus  string // the name of another, to whose rate its own is compared

	svc     *apikey.Service // nil for a peer
	bearers []string        // what its clients present, if not the load's secrets

	// command, if set, is a program that serves each round over HTTP in the handler's place.
	command []string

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

// readsIdentity is a handler that asks apikey who is calling.
var readsIdentity = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
	who, _ := apikey.IdentityFromContext(r.Context())
	answer(w, who.KeyID)
})

func answer(w http.ResponseWriter, keyID string) {
	if keyID == "" {
		w.WriteHeader(http.StatusInternalServerError)
		return
	}
	w.WriteHeader(http.StatusOK)
}

// idsOf gives the peers what they look a secret up in.
func idsOf(secrets []string) map[[sha256.Size]byte]string {
	ids := make(map[[sha256.Size]byte]string, len(secrets))
	for i, plain := range secrets {
		ids[sha256.Sum256([]byte(plain))] = "key_" + strconv.Itoa(i)
	}
	return ids
}

// contenders returns apikey first, then its peers, the variants that explain
// the gap between them, and the bare handler.
func (l *lab) contenders(ld load, secrets []string) ([]contender, error) {
	usual := setup{name: "apikey", backEnd: ld.backEnd, handler: bare, quiet: ld.quiet}
	ours, err := l.ours(usual, secrets)
	if err != nil || *profile != "" {
		return []contender{ours}, err
	}
	limiters := l.memoryLimiters
	switch ld.backEnd {
	case fleet:
		limiters = l.redisLimiters
	case alone:
		limiters = l.postgresLimiters
	default:
	}
	peers, err := limiters()
	if err != nil {
		return nil, err
	}
	ids := idsOf(secrets)
	ours.versus = peers[0].name
	all := []contender{ours}
	for _, p := range peers {
		all = append(all, contender{name: p.name, peer: true, handler: behindLookUp(ids, p.allow, plainly)})
	}

	variant := usual
	switch ld.backEnd {
	case embedded:
		theirs := contender{name: "go-limiter + caller", handler: behindLookUp(ids, peers[0].allow, withContext)}
		variant.name = "apikey + caller"
		variant.handler = readsIdentity
		ours, err = l.ours(variant, secrets)
		ours.versus = theirs.name
		all = append(all, ours, theirs)
	case alone:
		return all, nil
	default:
		variant.name = "apikey, unreserved"
		variant.cacheOptions = []rediscache.Option{rediscache.WithoutReservations(), rediscache.WithPrefix("unreserved")}
		ours, err = l.ours(variant, secrets)
		all = append(all, ours)
	}
	return append(all, contender{name: "bare handler", handler: bare}), err
}

// setup is one way to run apikey.
type setup struct {
	name string
	backEnd
	handler      http.Handler
	quiet        bool // with a burst of 50, and 10 concurrent requests
	cacheOptions []rediscache.Option
}

func (l *lab) ours(s setup, secrets []string) (contender, error) {
	db, err := l.newDatabase(s.backEnd)
	if err != nil {
		return contender{}, err
	}
	db.cacheOptions = s.cacheOptions
	if s.quiet {
		db.tiers[0].Limits.Burst = 50
		db.tiers[0].Limits.Concurrent = 10
	}
	svc, err := l.open(db)
	if err != nil {
		return contender{}, err
	}
	return contender{
		name:    s.name,
		svc:     svc,
		handler: guard(svc, s.handler),
		settle:  func() error { return svc.Flush(ctx) },
		verify:  func(least, most int64) error { return verifyStored(svc, least, most) },
	}, fill(svc, secrets, keysPerUser)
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
	readsContext.ServeHTTP(w, r.WithContext(context.WithValue(r.Context(), idKey{}, id)))
}

// readsContext is readsIdentity for a peer. As an interface it is never inlined,
// which no real middleware's next handler is either.
var readsContext http.Handler = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
	id, _ := r.Context().Value(idKey{}).(string)
	answer(w, id)
})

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
