// Package collect has the few operations on slices and maps that the standard
// library lacks.
package collect

import "slices"

// Map applies fn to each element. The result is never nil.
func Map[A, B any](in []A, fn func(A) B) []B {
	out := make([]B, len(in))
	for i, a := range in {
		out[i] = fn(a)
	}
	return out
}

// MapValues applies fn to each value. The result is never nil.
func MapValues[V, W any](in map[string]V, fn func(V) W) map[string]W {
	out := make(map[string]W, len(in))
	for name, v := range in {
		out[name] = fn(v)
	}
	return out
}

// Convert returns a new list of another kind of string. It is never nil.
func Convert[To, From ~string](list []From) []To {
	return Map(list, func(s From) To { return To(s) })
}

// Distinct sorts list in place, and returns it without repeats.
func Distinct(list []string) []string {
	slices.Sort(list)
	return slices.Clip(slices.Compact(list))
}

// WithoutRepeats returns a new list in the same order.
func WithoutRepeats(list []string) []string {
	var out []string
	for _, s := range list {
		if !slices.Contains(out, s) {
			out = append(out, s)
		}
	}
	return out
}
