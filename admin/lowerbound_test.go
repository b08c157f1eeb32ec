package admin_test

import (
	"fmt"
	"testing"

	"github.com/apikey/apikey"
)

func TestCountsThatMayBeTooLowAreMarked(t *testing.T) {
	f := newFixture(t)
	key, c := f.issue("ada"), f.as(operator)
	track := func(endpoints int) {
		for i := range endpoints {
			f.check(f.TrackUsage(t.Context(), key.ID, apikey.Usage{Endpoint: fmt.Sprint("job ", i)}))
		}
		f.flush()
	}
	track(200)
	c.api("GET /keys/"+key.ID+"/usage", "").want(200).lacks("lowerBound")
	c.get("/" + key.ID).want(200).lacks("≥")
	track(300)
	c.api("GET /keys/"+key.ID+"/usage", "").want(200, `"lowerBound"`)
	c.get("/"+key.ID).want(200, "≥ means at least", "≥ </span>2<")

	c.api("GET /ranking/units", "").want(200, key.ID, `"cost":500`)
	c.api("GET /ranking/units?meter=tokens", "").want(200).lacks(key.ID)
	c.api("GET /export?units=true", "").want(200, ",cost,units,", ",500,{},false")
}
