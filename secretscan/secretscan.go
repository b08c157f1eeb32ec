// Package secretscan receives the reports of GitHub's secret scanning partner
// programme, and stops the keys that they name.
//
// To join the programme, give GitHub the expression from [Pattern] and the
// public URL of a [Handler].
package secretscan

import (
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

// WithLogger sets where the cause of a 503 is logged. The default is
// [slog.Default].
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
type Handler struct {
	svc  *apikey.Service
	keys KeySource
	config
	logSparsely rate.Sometimes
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
	return &Handler{svc: svc, keys: keys, config: cfg, logSparsely: rate.Sometimes{Interval: time.Minute}}, nil
}

type match struct {
	Token  string `json:"token"`
	Type   string `json:"type"`
	URL    string `json:"url"`
	Source string `json:"source"`
}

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
	body, problem := h.readSigned(w, r)
	if problem != nil {
		problem.Write(w)
		return
	}
	var matches []match
	if err := json.Unmarshal(body, &matches); err != nil || matches == nil {
		malformed.Write(w)
		return
	}

	// The keys are public by now, whether or not GitHub waits for the answer.
	ctx, cancel := context.WithTimeout(apikey.WithActor(context.WithoutCancel(r.Context()), Actor), workTimeout)
	defer cancel()
	labels, err := h.report(ctx, matches)
	if err != nil {
		h.logger.Error("secretscan: leaked keys may still work", "error", err)
		unavailable.Write(w)
		return
	}
	w.Header().Set("Content-Type", "application/json")
	_ = json.NewEncoder(w).Encode(labels) // fails only if the client has gone
}

// readSigned returns the body if its signature holds.
func (h *Handler) readSigned(w http.ResponseWriter, r *http.Request) ([]byte, *middleware.Problem) {
	identifier := r.Header.Get(headerIdentifier)
	signature, err := base64.StdEncoding.DecodeString(r.Header.Get(headerSignature))
	if identifier == "" || len(signature) == 0 || err != nil {
		return nil, &unsigned
	}
	if r.ContentLength > h.maxBody {
		return nil, &tooLarge
	}
	key, err := h.keys.PublicKey(r.Context(), identifier)
	if errors.Is(err, ErrUnknownKey) {
		return nil, &unknownKey
	} else if err != nil { // anyone can get this far
		h.logSparsely.Do(func() { h.logger.Error("secretscan: a report's signature could not be checked", "error", err) })
		return nil, &unavailable
	}
	body, err := io.ReadAll(http.MaxBytesReader(w, r.Body, h.maxBody))
	if _, ok := errors.AsType[*http.MaxBytesError](err); ok {
		return nil, &tooLarge
	} else if err != nil {
		return nil, &malformed
	}
	if digest := sha256.Sum256(body); !ecdsa.VerifyASN1(key, digest[:], signature) {
		return nil, &forged
	}
	return body, nil
}

// report returns a label for each match. One key that cannot be read or
// changed does not keep the others working.
func (h *Handler) report(ctx context.Context, matches []match) ([]feedback, error) {
	labels := make([]feedback, len(matches))
	outcomes := make(map[string]error) // a key is often found in many places
	var failed int
	var cause error
	for i, m := range matches {
		err, seen := outcomes[m.Token]
		if !seen {
			_, err = h.svc.ReportLeak(ctx, m.Token, strings.Join(strings.Fields("GitHub "+m.Source+" "+m.URL), " "))
			outcomes[m.Token] = err
		}
		hash := sha256.Sum256([]byte(m.Token))
		labels[i] = feedback{TokenHash: hex.EncodeToString(hash[:]), TokenType: m.Type, Label: "true_positive"}
		if errors.Is(err, apikey.ErrNotFound) {
			labels[i].Label = "false_positive"
		} else if err != nil {
			if failed++; cause == nil {
				cause = err
			}
		}
	}
	if cause != nil {
		return nil, fmt.Errorf("%d of %d matches were not handled: %w", failed, len(matches), cause)
	}
	return labels, nil
}
