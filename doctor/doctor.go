// Package doctor finds the settings of a database or a Redis server that take
// away one of the service's guarantees.
//
// Both stores and both shared caches are Examiners, and a Service examines them by
// itself. To do so at a time of your choosing, such as before a release:
//
//	findings, err := doctor.Examine(ctx, store, cache)
//	if err != nil || doctor.AtRisk(findings) {
//		log.Fatal(findings, err)
//	}
package doctor

import (
	"context"
	"errors"
	"slices"
)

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

// Examine examines each server in turn. If one cannot be examined, its error
// comes with the findings of the others.
func Examine(ctx context.Context, servers ...Examiner) ([]Finding, error) {
	var all []Finding
	var failures []error
	for _, server := range servers {
		findings, err := server.Examine(ctx)
		all = append(all, findings...)
		failures = append(failures, err)
	}
	return all, errors.Join(failures...)
}

// AtRisk reports whether any of the findings puts a guarantee at risk.
func AtRisk(findings []Finding) bool {
	return slices.ContainsFunc(findings, func(f Finding) bool { return f.AtRisk })
}
