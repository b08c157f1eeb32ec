// Package secretscan receives the reports of GitHub's secret scanning partner
// programme, and stops the keys that they name.
//
// To join the programme, give GitHub the expression from [Pattern] and the
// public URL of a [Handler].
package secretscan

import (
	"cmp"
	"context"
	"crypto/ecdsa"
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"strings"
	"time"

	"golang.org/x/sync/semaphore"
	"golang.org/x/time/rate"

	"github.com/apikey/apikey"
	"github.com/apikey/apikey/middleware"
)

// Actor is the actor in the audit entries of keys that a report has stopped.
const Actor = "github-secret-scanning"

const (
	headerIdentifier = "Github-Public-Key-Identifier"
	headerSignature  = "Github-Public-Key-Signature"

	// workTimeout bounds the work on one report, which outlasts its request.
	workTimeout = 2 * time.Minute
)

// Option configures [NewHandler].
type Option func(*config) error

type config struct {
	maxBody int64
	logger  *slog.Logger
}

// WithMaxBodyBytes sets the size of the largest report. The default is 4 MiB,
// which is over ten thousand matches.
func WithMaxBodyBytes(n int64) Option {
	return func(c *config) error {
		if n < 1 {
			return fmt.Errorf("secretscan: WithMaxBodyBytes needs at least 1, not %d", n)
		}
		c.maxBody = n
		return nil
	}
}

// WithLogger sets where faults are logged: the cause of a 503, and a token that
// GitHub refuses. The default is [slog.Default].
func WithLogger(logger *slog.Logger) Option {
	return func(c *config) error {
		if logger == nil {
			return errors.New("secretscan: WithLogger needs a logger, not nil")
		}
		c.logger = logger
		return nil
	}
}

// Handler takes signed reports, and passes each token in them to
// [apikey.Service.ReportLeak]. A repeated report changes nothing.
//
// It labels a token, by its SHA-256, "true_positive" if it is the secret of a
// key in any state, and "false_positive" if not. If it cannot find out for
// some token, it still handles the others, and answers 503 without labels.
//
// A report that could not be checked or handled is kept in memory, and tried
// again each minute for a day, or until the service is closed.
type Handler struct {
	svc  *apikey.Service
	keys KeySource
	config

	// Anyone can cause these two faults, so each is logged once a minute at most.
	logUnchecked, logDrops rate.Sometimes

	// room is the memory, in bytes, that is left for reports to be tried again.
	room *semaphore.Weighted
}

// NewHandler returns a Handler that believes reports signed by one of keys.
// The signature is the authentication, so do not put it behind
// [apikey.Middleware].
func NewHandler(svc *apikey.Service, keys KeySource, opts ...Option) (*Handler, error) {
	cfg := config{maxBody: 4 << 20, logger: slog.Default()}
	var err error
	if svc == nil || keys == nil {
		err = errors.New("secretscan: NewHandler needs a Service and a KeySource")
	}
	for _, opt := range opts {
		err = errors.Join(err, opt(&cfg))
	}
	if err != nil {
		return nil, err
	}
	return &Handler{
		svc:          svc,
		keys:         keys,
		config:       cfg,
		logUnchecked: rate.Sometimes{Interval: time.Minute},
		logDrops:     rate.Sometimes{Interval: time.Minute},
		room:         semaphore.NewWeighted(max(keptBytes, cfg.maxBody)),
	}, nil
}

// report is a request as it arrived. Its signature has yet to be checked.
type report struct {
	identifier string
	signature  []byte
	body       []byte
}

// match is one place where a token was found.
type match struct {
	Token  string `json:"token"`
	Type   string `json:"type"`
	URL    string `json:"url"`
	Source string `json:"source"`
}

// feedback tells GitHub whether a match was one of our secrets.
type feedback struct {
	TokenHash string `json:"token_hash"`
	TokenType string `json:"token_type"`
	Label     string `json:"label"`
}

var (
	wrongMethod = middleware.Problem{Status: http.StatusMethodNotAllowed, Reason: "method_not_allowed", Detail: "Send the report with POST."}
	unsigned    = middleware.Problem{Status: http.StatusUnauthorized, Reason: "missing_signature", Detail: "Send " + headerIdentifier + ", and " + headerSignature + " in base64."}
	unknownKey  = middleware.Problem{Status: http.StatusUnauthorized, Reason: "unknown_public_key", Detail: "No trusted public key has that identifier."}
	forged      = middleware.Problem{Status: http.StatusUnauthorized, Reason: "invalid_signature", Detail: "The signature does not match the body."}
	tooLarge    = middleware.Problem{Status: http.StatusRequestEntityTooLarge, Reason: "body_too_large", Detail: "The report is larger than this server accepts."}
	malformed   = middleware.Problem{Status: http.StatusBadRequest, Reason: "invalid_body", Detail: "The body must be a whole JSON array of objects with token, type, url and source."}
	unavailable = middleware.Problem{Status: http.StatusServiceUnavailable, Reason: string(apikey.ReasonUnavailable), Detail: "The report could not be handled in full. Send it again."}
)

func (h *Handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if r.Method != http.MethodPost {
		w.Header().Set("Allow", http.MethodPost)
		wrongMethod.Write(w)
		return
	}
	rep, problem := h.read(w, r)
	if problem != nil {
		problem.Write(w)
		return
	}
	// The keys are public by now, whether or not GitHub waits for the answer.
	ctx := context.WithoutCancel(r.Context())
	labels, problem := h.handle(ctx, rep)
	if problem != nil {
		h.keepIfHopeful(rep, problem)
		problem.Write(w)
		return
	}
	w.Header().Set("Content-Type", "application/json")
	_ = json.NewEncoder(w).Encode(labels) // fails only if the client has gone
}

// read takes the whole report before anything can wait for GitHub's keys, since
// its sender may not wait as long.
func (h *Handler) read(w http.ResponseWriter, r *http.Request) (*report, *middleware.Problem) {
	identifier := r.Header.Get(headerIdentifier)
	signature, err := base64.StdEncoding.DecodeString(r.Header.Get(headerSignature))
	if identifier == "" || len(signature) == 0 || err != nil {
		return nil, &unsigned
	}
	if r.ContentLength > h.maxBody {
		return nil, &tooLarge
	}
	body, err := io.ReadAll(http.MaxBytesReader(w, r.Body, h.maxBody))
	if _, ok := errors.AsType[*http.MaxBytesError](err); ok {
		return nil, &tooLarge
	}
	if err != nil {
		return nil, &malformed
	}
	return &report{identifier: identifier, signature: signature, body: body}, nil
}

// handle checks a report's signature, and stops the keys that it names.
func (h *Handler) handle(ctx context.Context, rep *report) ([]feedback, *middleware.Problem) {
	ctx, cancel := context.WithTimeout(ctx, workTimeout)
	defer cancel()

	key, err := h.keys.PublicKey(withLogger(ctx, h.logger), rep.identifier)
	if errors.Is(err, ErrUnknownKey) {
		return nil, &unknownKey
	}
	if err != nil {
		h.logUnchecked.Do(func() { h.logger.Error("secretscan: a report's signature could not be checked", "error", err) })
		return nil, &unavailable
	}
	if digest := sha256.Sum256(rep.body); !ecdsa.VerifyASN1(key, digest[:], rep.signature) {
		return nil, &forged
	}
	matches := rep.matches()
	if matches == nil {
		return nil, &malformed
	}
	labels, err := h.stopKeys(apikey.WithActor(ctx, Actor), matches)
	if err != nil {
		h.logger.Error("secretscan: leaked keys may still work", "error", err)
		return nil, &unavailable
	}
	return labels, nil
}

// matches returns nil if the body is not an array of matches.
func (r *report) matches() []match {
	var matches []match
	if json.Unmarshal(r.body, &matches) != nil {
		return nil
	}
	return matches
}

// stopKeys returns a label for each match. One key that cannot be read or
// changed does not keep the others working.
func (h *Handler) stopKeys(ctx context.Context, matches []match) ([]feedback, error) {
	labels := make([]feedback, len(matches))
	outcomes := make(map[string]error) // by token, which is often found in many places
	var failures int
	var firstFailure error
	for i, m := range matches {
		err, seen := outcomes[m.Token]
		if !seen {
			where := strings.Join(strings.Fields("GitHub "+m.Source+" "+m.URL), " ")
			_, err = h.svc.ReportLeak(ctx, m.Token, where)
			outcomes[m.Token] = err
		}
		hash := sha256.Sum256([]byte(m.Token))
		labels[i] = feedback{TokenHash: hex.EncodeToString(hash[:]), TokenType: m.Type}
		switch {
		case err == nil:
			labels[i].Label = "true_positive"
		case errors.Is(err, apikey.ErrNotFound):
			labels[i].Label = "false_positive"
		default:
			failures++
			firstFailure = cmp.Or(firstFailure, err)
		}
	}
	if failures > 0 {
		return nil, fmt.Errorf("%d of %d matches were not handled: %w", failures, len(matches), firstFailure)
	}
	return labels, nil
}

type loggerKey struct{}

// withLogger lets [GitHubKeys] log where the Handler that calls it does.
func withLogger(ctx context.Context, logger *slog.Logger) context.Context {
	return context.WithValue(ctx, loggerKey{}, logger)
}

func loggerFrom(ctx context.Context) *slog.Logger {
	logger, _ := ctx.Value(loggerKey{}).(*slog.Logger)
	return cmp.Or(logger, slog.Default())
}
