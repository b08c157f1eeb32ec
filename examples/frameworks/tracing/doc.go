// Package tracing tests that OpenTelemetry needs no recipe: otelhttp sees the same
// request around apikey.Middleware as it does without it.
package tracing
