// Package doctor finds the settings of a database or a Redis server that take
// away one of the service's guarantees.
package doctor

import "context"

// Examiner is a store or a cache that can examine its server.
type Examiner interface {
	// Examine returns what is wrong with the server's set-up. It harms no data.
	// An error means that the server could not be examined.
	Examine(ctx context.Context) ([]Finding, error)
}

// Finding is one thing about a server's set-up that an operator should know.
type Finding struct {
	// Code names the kind of finding, such as "redis_eviction". It is stable.
	Code string `json:"code"`

	// AtRisk says that a guarantee may not hold. Other findings are advice.
	AtRisk bool `json:"atRisk"`

	Problem string `json:"problem"`
	Remedy  string `json:"remedy"`
}
