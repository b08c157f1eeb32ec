package main

import (
	"fmt"
	"testing"

	"github.com/apikey/apikey"
)

func TestUsageMarksCountsThatMayBeTooLow(t *testing.T) {
	onEachDatabase(t, func(s *shell) {
		server, key := s.server(apikey.Config{}), s.create()
		track := func(endpoints int) {
			for i := range endpoints {
				s.check(server.TrackUsage(s.Context(), key.ID, apikey.Usage{Endpoint: fmt.Sprint("job-", i)}))
			}
			s.check(server.Flush(s.Context()))
		}
		track(200)
		s.ok("usage", key.ID).has("job-0 1 0").lacks("at least")
		track(300)
		s.ok("usage", key.ID).has("job-0 at least 2 at least 0", "(other) 45 0")

		s.ok("usage", "--by", "cost").has("pro 500 500")
		s.ok("usage", "--meter", "tokens", "--json").has("[]")
		s.ok("export", "--units").has(",500,{},false")
	})
}
