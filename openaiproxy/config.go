package openaiproxy

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"slices"
	"time"
)

// Config describes the upstream, and how its use is metered.
type Config struct {
	// Upstream is the base URL, such as "https://api.openai.com/v1". Required.
	Upstream string

	// UpstreamKey is sent to the upstream as a bearer token, unless it is empty.
	UpstreamKey string

	// Meter is what all tokens are spent on, whatever their model. It is required
	// without ByModel. The proxy's route must have it.
	Meter string

	// ByModel spends tokens on the meters MODEL/input, MODEL/cached and MODEL/output,
	// where MODEL is the name that the client asked for. Cached tokens are input if
	// the caller's tier does not sell them. A model that it does not sell is not found.
	//
	// The route needs [Proxy.Estimates]. A Meter beside this can limit all tokens together.
	ByModel bool

	// Models lists the models that clients may ask for, and is the answer to GET
	// /models. By default that list is empty, and clients may use any model that
	// the upstream has, including expensive ones.
	Models []string

	// Allow names further fields, and types of tool or content, that may go
	// upstream, such as "service_tier", "web_search" or "file_id". Clients pay only
	// for the tokens that these use. "*" allows every lower-case name. Nothing
	// allows a response to be stored, or to continue a stored one.
	Allow []string

	// DefaultOutput is how many tokens are held for an answer whose request sets no
	// maximum. It limits the answer only with HardLimit. Default 1,024.
	DefaultOutput int64

	// HardLimit keeps a request from using more than it holds. One that sets no
	// maximum is given DefaultOutput, or less if the caller has less left. A prompt
	// holds a token for each byte, since text can be chosen to cost that much.
	//
	// The route needs [Proxy.Estimates] or [Proxy.Estimate].
	HardLimit bool

	// LegacyMaxTokens sends a chat's maximum as max_tokens. Set it if the upstream
	// ignores or refuses max_completion_tokens.
	LegacyMaxTokens bool

	// AttachmentTokens is the estimate for each image, sound or file in a prompt,
	// whose size in bytes says little about its tokens. Default 2,000.
	AttachmentTokens int64

	// MaxRequestBytes limits a request's body. A larger one gets 413. Default 16 MiB.
	MaxRequestBytes int64

	// MaxBufferedBytes limits the bodies of all requests that the upstream has not
	// begun to answer. A request that does not fit gets 503. Default 128 MiB, or
	// MaxRequestBytes if that is more.
	//
	// Give the server a ReadTimeout, or unfinished uploads can occupy all of it.
	MaxBufferedBytes int64

	// IdleTimeout ends and charges an answer that has begun, if the upstream sends
	// nothing or the client accepts nothing for this long. It replaces the server's
	// WriteTimeout. Default 10 minutes.
	IdleTimeout time.Duration

	// Transport reaches the upstream. Default http.DefaultTransport.
	Transport http.RoundTripper

	// Logger hears of the upstream's errors. Default slog.Default().
	Logger *slog.Logger
}

func (c Config) withDefaults() Config {
	c.Models = slices.Clone(c.Models)
	c.Allow = slices.Clone(c.Allow)
	c.DefaultOutput = cmp.Or(c.DefaultOutput, 1024)
	c.AttachmentTokens = cmp.Or(c.AttachmentTokens, 2000)
	c.MaxRequestBytes = cmp.Or(c.MaxRequestBytes, 16<<20)
	c.MaxBufferedBytes = cmp.Or(c.MaxBufferedBytes, max(128<<20, c.MaxRequestBytes))
	c.IdleTimeout = cmp.Or(c.IdleTimeout, 10*time.Minute)
	c.Logger = cmp.Or(c.Logger, slog.Default())
	if c.Transport == nil {
		c.Transport = http.DefaultTransport
	}
	return c
}

func (c *Config) validate() error {
	switch {
	case c.Meter == "" && !c.ByModel:
		return errors.New("openaiproxy: Meter is required without ByModel")
	case c.DefaultOutput < 0, c.DefaultOutput > maxOutput:
		return errors.New("openaiproxy: DefaultOutput must be from 0 to 10^9")
	case c.AttachmentTokens < 0, c.AttachmentTokens > 10_000_000:
		return errors.New("openaiproxy: AttachmentTokens must be from 0 to 10^7")
	case c.MaxRequestBytes < 0, c.MaxRequestBytes > 1<<30:
		return errors.New("openaiproxy: MaxRequestBytes must be from 0 to 1 GiB")
	case c.MaxBufferedBytes < c.MaxRequestBytes:
		return errors.New("openaiproxy: MaxBufferedBytes must be at least MaxRequestBytes")
	case c.IdleTimeout < 0:
		return errors.New("openaiproxy: IdleTimeout must not be negative")
	}
	for _, name := range c.Allow {
		if !isPlain([]byte(name)) {
			return fmt.Errorf("openaiproxy: Allow has %q, which is not in lower-case ASCII", name)
		}
	}
	return nil
}

// allows reports whether the seller lets a name go upstream.
func (c *Config) allows(name []byte) bool {
	for _, allowed := range c.Allow {
		if allowed == string(name) || (allowed == "*" && isPlain(name)) {
			return true
		}
	}
	return false
}
