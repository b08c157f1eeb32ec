package main

import (
	"time"

	"github.com/apikey/apikey"
)

// tokens compares a warm token with a warm key. It runs in memory, where nothing else
// hides the difference.
func tokens(l *lab) error {
	for _, ld := range []load{{backEnd: embedded, keys: 1, callers: callers}, {backEnd: embedded, keys: *manyKeys, callers: callers}} {
		secrets := newSecrets(ld.keys)
		byKey := bearers(secrets)
		enter := func() ([]contender, error) { return l.tokenContenders(secrets) }
		run := func(c contender) (round, error) {
			if c.bearers != nil {
				return ld.run(c, c.bearers, nil)
			}
			return ld.run(c, byKey, nil)
		}
		if err := l.race("Tokens, "+ld.String(), secrets, enter, run); err != nil {
			return err
		}
	}
	return nil
}

// tokenContenders gives each key one token with a label, which the handler reads.
func (l *lab) tokenContenders(secrets []string) ([]contender, error) {
	keys, err := l.ours(setup{name: "apikey, key", backEnd: embedded, handler: readsIdentity}, secrets)
	if err != nil {
		return nil, err
	}
	c, err := l.ours(setup{name: "apikey, token", backEnd: embedded, handler: readsIdentity}, secrets)
	if err != nil {
		return nil, err
	}
	c.versus = keys.name
	for i, plain := range secrets {
		result, err := c.svc.ValidateKey(ctx, apikey.ValidateRequest{Secret: plain, DryRun: true})
		if err != nil {
			return nil, err
		}
		token, err := c.svc.MintToken(ctx, result.Key.ID, apikey.TokenRequest{TTL: 24 * time.Hour, Label: userName(i)})
		if err != nil {
			return nil, err
		}
		c.bearers = append(c.bearers, "Bearer "+token.Secret)
	}
	return []contender{c, keys}, nil
}
