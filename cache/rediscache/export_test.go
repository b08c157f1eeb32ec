package rediscache

import "github.com/apikey/apikey/internal/engine"

// AssumeRecalls lets a cache that is not yet attached reserve although it cannot subscribe.
func (r *Cache) AssumeRecalls() {
	settings := r.engineSettings()
	settings.Connect = func(node string) engine.Server { return hearing{r.connect(node)} }
	r.runOn(engine.NewShared(settings))
}

type hearing struct{ engine.Server }

func (hearing) HearsRecalls() bool { return true }
