package main

import (
	"net/http"
	"testing"
	"time"

	"github.com/apikey/apikey/internal/testserver"
)

func TestARoundFailsUnlessEveryRequestIsAdmittedAndStored(t *testing.T) {
	*span = 20 * time.Millisecond
	l, err := newLab()
	t.Cleanup(func() {
		if err := l.close(); err != nil {
			t.Error(err)
		}
	})
	testserver.Require(t, err)
	secrets, ld := newSecrets(3), load{backEnd: embedded, keys: 3, callers: 2}
	all, err := l.contenders(ld, secrets)
	if err != nil {
		t.Fatal(err)
	}
	honest := func(c contender) (round, error) { return ld.run(c, bearers(secrets), nil) }
	for _, c := range all {
		if err := (&result{contender: c}).add(honest); err != nil {
			t.Errorf("%s: %v", c.name, err)
		}
	}

	*span = time.Second // long enough for a request on any machine
	forgetful, refusing := all[0], all[0]
	forgetful.handler, refusing.handler = bare, http.NotFoundHandler()
	for name, c := range map[string]contender{"forgetful": forgetful, "refusing": refusing} {
		if err := (&result{contender: c}).add(honest); err == nil {
			t.Errorf("the %s contender passed", name)
		}
	}
}
