package webhook

import (
	"crypto/rand"
	"encoding/base64"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"time"
)

// Option configures [New].
type Option func(*config) error

type config struct {
	keys      [][]byte
	timeout   time.Duration
	attempts  uint
	transport http.RoundTripper
}

// WithExtraSecrets also signs with these secrets, so that a receiver that knows
// any one accepts the alert. Use it while a secret is being replaced.
func WithExtraSecrets(secrets ...string) Option {
	return func(c *config) (err error) {
		for i, secret := range secrets {
			err = errors.Join(err, c.addSecret(fmt.Sprintf("secret %d of WithExtraSecrets", i+1), secret))
		}
		return err
	}
}

// WithTimeout sets how long one attempt may take. The default, and the most, is
// 30 seconds, which is the time that a service gives its Handler.
func WithTimeout(d time.Duration) Option {
	return func(c *config) error {
		if d < time.Millisecond || d > handlerTimeout {
			return fmt.Errorf("webhook: WithTimeout needs 1ms to %v, not %v", handlerTimeout, d)
		}
		c.timeout = d
		return nil
	}
}

// WithAttempts sets the most attempts that one Send makes. The default is 3. If
// all fail, the service calls Send again later.
func WithAttempts(n int) Option {
	return func(c *config) error {
		if n < 1 {
			return fmt.Errorf("webhook: WithAttempts needs at least 1, not %d", n)
		}
		c.attempts = uint(n)
		return nil
	}
}

// WithTransport sets what carries the requests, such as a transport with a
// proxy or a client certificate. The default is [http.DefaultTransport].
func WithTransport(transport http.RoundTripper) Option {
	return func(c *config) error {
		if transport == nil {
			return errors.New("webhook: WithTransport needs a transport, not nil")
		}
		c.transport = transport
		return nil
	}
}

func configure(secret string, opts []Option) (config, error) {
	cfg := config{timeout: handlerTimeout, attempts: 3, transport: http.DefaultTransport}
	err := cfg.addSecret("the secret", secret)
	for _, opt := range opts {
		err = errors.Join(err, opt(&cfg))
	}
	return cfg, err
}

// The form of a secret, from the specification.
const (
	secretPrefix             = "whsec_"
	minKeyBytes, maxKeyBytes = 24, 64
)

// NewSecret returns a random secret. Make it once, and keep it with the
// settings of both the sender and the receiver.
func NewSecret() string {
	key := make([]byte, 32)
	rand.Read(key)
	return secretPrefix + base64.StdEncoding.EncodeToString(key)
}

func (c *config) addSecret(name, secret string) error {
	key, err := base64.StdEncoding.DecodeString(strings.TrimPrefix(strings.TrimSpace(secret), secretPrefix))
	if err != nil || len(key) < minKeyBytes || len(key) > maxKeyBytes {
		return fmt.Errorf("webhook: %s must be %q and %d to %d bytes in standard base64; NewSecret makes one", name, secretPrefix, minKeyBytes, maxKeyBytes)
	}
	c.keys = append(c.keys, key)
	return nil
}
